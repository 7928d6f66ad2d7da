// Calls verbs[name](...arguments) for each line of JSON, and prints the result for tests/support/servers.py.
const readline = require("node:readline");

module.exports = async function serve(verbs) {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...rest] = JSON.parse(line);
    console.log("\nanswer " + JSON.stringify((await verbs[name](...rest)) ?? null));
  }
  process.exit();
};
