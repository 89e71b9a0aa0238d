//! The result of one check.

use std::io::{self, Write};

use crate::config::Diagnostic;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Severity {
    Fine,
    /// A node runs, but could do better.
    Warning,
    Problem,
}

pub(super) struct Finding {
    pub severity: Severity,
    subject: &'static str,
    text: String,
    /// Empty if all is fine.
    remedy: String,
}

impl Finding {
    pub fn fine(subject: &'static str, text: String) -> Self {
        Self::new(Severity::Fine, subject, text, "")
    }

    pub fn new(
        severity: Severity,
        subject: &'static str,
        text: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { severity, subject, text: text.into(), remedy: remedy.into() }
    }

    pub fn of_diagnostic(Diagnostic { is_problem, subject, text, remedy }: &Diagnostic) -> Self {
        Self::new(
            if *is_problem { Severity::Problem } else { Severity::Warning },
            subject,
            text,
            remedy,
        )
    }

    /// The library's errors give a cause, and then their remedy.
    pub fn of_error(
        severity: Severity,
        subject: &'static str,
        message: &str,
        separator: &str,
    ) -> Self {
        let (text, remedy) = message.split_once(separator).unwrap_or((message, ""));
        Self::new(severity, subject, text, remedy)
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let severity = ["ok", "warning", "PROBLEM"][self.severity as usize];
        writeln!(out, "{severity:8} {:11} {}", self.subject, self.text)?;
        if self.remedy.is_empty() { Ok(()) } else { writeln!(out, "{:20} -> {}", "", self.remedy) }
    }
}
