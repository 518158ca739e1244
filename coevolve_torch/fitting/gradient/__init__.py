"""The one loop of gradient steps, and with it the fit of any model that has a likelihood."""
