//! The error for bytes that cannot be read as text.

use std::io;

pub(crate) fn invalid(problem: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}
