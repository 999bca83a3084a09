"""The read-only web view, from all gateways down to one hour's samples, and `/metrics`."""
