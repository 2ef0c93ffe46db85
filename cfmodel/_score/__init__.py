"""The paper's tools: its basis, its ridge solution and its intervals."""
