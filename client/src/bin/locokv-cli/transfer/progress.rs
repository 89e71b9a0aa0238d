//! How far a transfer has come, and what it has left out.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::exit::ExitStatus;
use crate::format::printable;

pub const EXISTS: &str = "the key exists; --replace overwrites it";
pub const GONE: &str = "deleted or expired meanwhile";

/// A refusal may quote its key. Further ones are counted together.
const MAX_REASONS: usize = 20;

pub struct Progress {
    verb: &'static str,
    /// It is drawn on standard error, and only if that is a terminal.
    bar: ProgressBar,
    done: Cell<u64>,
    skipped: RefCell<BTreeMap<String, u64>>,
    was_refused: Cell<bool>,
}

impl Progress {
    pub fn new(verb: &'static str) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} keys, {eta} left");
        let bar = ProgressBar::new(0)
            .with_style(style.expect("a valid template"))
            .with_finish(ProgressFinish::AndClear);
        Self {
            verb,
            bar,
            done: Cell::new(0),
            skipped: RefCell::default(),
            was_refused: Cell::new(false),
        }
    }

    /// About so many more keys will come.
    pub fn expect(&self, keys: u64) {
        self.bar.inc_length(keys);
    }

    pub fn expected(&self) -> u64 {
        self.bar.length().unwrap_or(0)
    }

    pub fn count_done(&self, keys: usize) {
        self.done.update(|done| done + keys as u64);
        self.bar.inc(keys as u64);
    }

    /// A key that was not meant to be copied.
    pub fn count_skipped(&self, reason: &str) {
        let mut skipped = self.skipped.borrow_mut();
        let reason = if skipped.len() < MAX_REASONS || skipped.contains_key(reason) {
            reason
        } else {
            "other reasons"
        };
        *skipped.entry(reason.into()).or_default() += 1;
        self.bar.inc(1);
    }

    /// A key that should have been.
    pub fn count_refused(&self, refusal: &str) {
        self.was_refused.set(true);
        self.count_skipped(refusal);
    }

    pub fn report(&self) -> ExitStatus {
        self.bar.finish_and_clear();
        eprintln!("{} {}", self.verb, keys(self.done.get()));
        for (reason, &count) in &*self.skipped.borrow() {
            eprintln!("skipped {}: {}", keys(count), printable(reason));
        }
        if self.was_refused.get() { ExitStatus::Failed } else { ExitStatus::Done }
    }
}

fn keys(count: u64) -> String {
    format!("{} {}", HumanCount(count), if count == 1 { "key" } else { "keys" })
}
