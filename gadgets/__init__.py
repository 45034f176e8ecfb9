"""The built-in gadgets. Chains name them by entry point; their modules are not a public interface."""
