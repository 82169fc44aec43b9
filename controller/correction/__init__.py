"""How agents correct their beliefs: one implementation under `Agent`, the closed loop and the forecast."""
