"""The simulation driver, which knows no particular model. Use it through `qbounds.simulate`."""
