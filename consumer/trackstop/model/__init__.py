"""The frozen types that every other package shares. They import nothing of ours."""
