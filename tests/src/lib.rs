//! Tests that drive the real programs over real sockets.
