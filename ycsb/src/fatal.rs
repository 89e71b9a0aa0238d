//! The error that ends the run.

/// A failure that ends the run, in words for the person who started it.
pub type Fatal = Box<dyn std::error::Error + Send + Sync>;
