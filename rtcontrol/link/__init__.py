"""The wire protocol and its transports. docs/protocol.md is the specification."""
