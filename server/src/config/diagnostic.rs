//! Settings that a node can start with, but that its operator should hear about.

use std::fmt;

#[derive(Clone)]
pub(crate) struct Diagnostic {
    /// Whether `--check` and `doctor` fail for it.
    pub is_problem: bool,
    pub subject: &'static str,
    pub text: String,
    pub remedy: String,
}

impl Diagnostic {
    pub(super) fn warning(subject: &'static str, text: String, remedy: impl Into<String>) -> Self {
        Self { is_problem: false, subject, text, remedy: remedy.into() }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}. {}", self.text, self.remedy)
    }
}
