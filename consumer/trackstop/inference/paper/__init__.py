"""The paper's own statistics: its families, the GLR, the oracle and tracking."""
