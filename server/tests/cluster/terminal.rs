//! A real terminal, by way of tmux.

use std::process::Command;

use tempfile::TempDir;

use crate::harness::{eventually, output_of};

/// Its tmux server ends when this is dropped.
pub struct Terminal(TempDir);

impl Terminal {
    /// Runs a shell's command line, in a home of its own.
    pub fn run(line: &str) -> Self {
        Self::with_columns(160, line)
    }

    pub fn with_columns(columns: usize, line: &str) -> Self {
        let terminal = Self(TempDir::new().unwrap());
        terminal.tmux(&[
            "new-session",
            "-d",
            "-x",
            &columns.to_string(),
            "-y",
            "50",
            &format!("{line}; echo ended with $?; sleep 120"),
        ]);
        terminal
    }

    /// Each is some text, or a key's name such as `Enter`.
    pub fn press(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }

    pub fn await_text(&self, text: &str) -> String {
        eventually(&format!("it shows {text}"), || {
            Some(self.screen()).filter(|screen| screen.contains(text))
        })
    }

    pub fn read_file(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        String::from_utf8(output_of(self.command().args(arguments), b"")).unwrap()
    }

    fn command(&self) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.env("HOME", self.0.path())
            .env("SHELL", "/bin/sh")
            .args(["-f", "/dev/null", "-S"])
            .arg(self.0.path().join("socket"));
        tmux
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("--- the screen\n{:?}", self.command().args(["capture-pane", "-p"]).output());
        }
        let _ = self.command().arg("kill-server").output();
    }
}
