"""Every public call against every feature of the language; see docs/cross-checks.md."""
