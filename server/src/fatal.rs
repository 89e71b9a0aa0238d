//! The error that ends the program.

/// A failure that ends the program, in words for the person who started it.
pub(crate) type Fatal = Box<dyn std::error::Error + Send + Sync>;
