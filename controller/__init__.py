"""IET-DMFC: the agent, the closed loop, regret and the planned schedule."""
