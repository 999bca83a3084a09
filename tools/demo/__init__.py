"""The demo: the whole system on a simulated plant and a fast clock.

`story` joins the simulator, a gateway and central's collector, and makes things go wrong at set times.
`broker` is the MQTT broker between them. `tools.cli.demo` prints what happens and writes the reports.
"""
