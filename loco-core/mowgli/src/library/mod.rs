//! The libraries' consistency predicates, each stated as the edges that an execution must have.
//!
//! An edge is part of *happens-before*, which all libraries share, or of *issued-before*, which
//! orders the starts of one library's subevents, or of both. Neither order may have a cycle.

pub(crate) mod barrier;
mod edge;
pub(crate) mod memory;
pub(crate) mod ring_buffer;

pub(crate) use edge::Edge;
