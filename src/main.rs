//! The stock `downey` binary.

fn main() {}
