"""How answers respond: sensitivities, and the drift and spread of a counter."""
