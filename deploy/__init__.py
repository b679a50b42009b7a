"""Ways to run Regimewatch and the services that it needs."""
