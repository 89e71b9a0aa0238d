//! The libraries that are written in Rust: `bits`, `json` and `patterns`. None imports another.
//!
//! `patterns` replaces Lua's own matcher, which could not be interrupted.

pub(crate) mod bits;
pub(crate) mod json;
pub(crate) mod patterns;
