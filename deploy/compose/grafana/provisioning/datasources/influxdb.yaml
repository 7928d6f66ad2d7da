apiVersion: 1
datasources:
  - name: waterops
    uid: waterops
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      dbName: waterops
      httpMode: GET
      httpHeaderName1: Authorization
      timeInterval: 60s # the twin estimates once a minute
    secureJsonData:
      httpHeaderValue1: Token $__file{/run/secrets/influxdb_token}
