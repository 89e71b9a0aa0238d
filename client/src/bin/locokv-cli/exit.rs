//! How the program ends.

/// A failure that ends the program, in words for the person who started it.
pub type Fatal = Box<dyn std::error::Error>;

/// The exit status. Clap gives 2 for a wrong command line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ExitStatus {
    Done = 0,
    Failed = 1,
    InDoubt = 3,
    Degraded = 4,
}
