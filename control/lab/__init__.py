"""The benchmark and the demo, in namespaces of their own. Nothing that serves imports this."""
