"""Many small regressions that nothing ties together, one in each lane of the processor's vectors."""
