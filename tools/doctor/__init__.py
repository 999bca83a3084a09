"""`n2ogw doctor`, which checks an installation and says how to fix each fault that it finds.

`examination` runs all checks in order. `field` checks the buses, devices and channel values, `broker` the
MQTT connection and its certificates, and `machine` the computer itself. Every check yields `CheckResult`s
(`result`), which the command prints.
"""
