//! A sub-batch's replies. They go to the output as they come, and are put in order afterwards if they
//! need to be.

use std::ops::Range;

use locokv_commands::{Refusal, Session};

pub(super) struct Replies<'w> {
    output: &'w mut Vec<u8>,
    start: usize,
    spans: Vec<Range<usize>>,
    /// A bit for each request whose reply is an error.
    failed: u128,
}

impl<'w> Replies<'w> {
    #[inline]
    pub fn new(output: &'w mut Vec<u8>, count: usize) -> Self {
        Self { start: output.len(), output, spans: vec![0..0; count], failed: 0 }
    }

    /// `write` gives whether its reply is an error.
    #[inline]
    pub fn answer(&mut self, index: usize, write: impl FnOnce(&mut Vec<u8>) -> bool) {
        // A command that runs again must not leave each of its replies behind.
        if self.spans[index].end == self.output.len() {
            self.output.truncate(self.spans[index].start);
        }
        let start = self.output.len();
        let is_error = write(self.output);
        if is_error || self.failed != 0 {
            self.failed = self.failed & !(1 << index) | u128::from(is_error) << index;
        }
        self.spans[index] = start..self.output.len();
    }

    pub fn refuse(&mut self, session: &Session, index: usize, refusal: Refusal) {
        self.answer(index, |output| {
            session.refuse(refusal, output);
            true
        });
    }

    /// Gives a bit for each reply that is an error.
    pub fn put_in_order(self) -> u128 {
        let start = self.start;
        let end_if_ordered =
            self.spans.iter().try_fold(start, |end, span| (span.start == end).then_some(span.end));
        if end_if_ordered != Some(self.output.len()) {
            let shuffled = self.output[start..].to_vec();
            self.output.truncate(start);
            for span in &self.spans {
                self.output.extend_from_slice(&shuffled[span.start - start..span.end - start]);
            }
        }
        self.failed
    }
}
