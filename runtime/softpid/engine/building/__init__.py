"""From a config to a graph of terms, and its state of rest."""
