"""The steps of 3MG, B2MS, BC-VMFB and NAM, their accelerators, and the safeguard that judges them."""
