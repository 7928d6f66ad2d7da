"""The running service: readings in, a plan each hour, guarded setpoints out.

Unless its note names a source, a time or limit in this package was chosen by judgement. A name's
ending gives its unit, such as `_S`, `_M` or `_LPS`.
"""
