"""Pure Gibbs steps for one chain. Arrays and a key go in, and arrays come out."""
