//! A sub-batch's replies. They go to the output as they come, and are put in order afterwards if they
//! need to be.

use std::ops::Range;

use locokv_commands::{Refusal, Session};

use super::held::HeldReply;

pub(super) struct Replies<'w> {
    output: &'w mut Vec<u8>,
    start: usize,
    spans: Vec<Range<usize>>,
    /// A bit for each request whose reply is an error.
    failed: u128,
    /// A bit for each that is left for a later sub-batch.
    left: u128,
    /// What the spans come to.
    bytes: usize,
}

/// What a sub-batch has done.
pub(super) struct Ran {
    /// How many requests at its start have their replies in the output, and a bit for each that failed.
    pub count: usize,
    pub failed: u128,
    /// The replies of later ones, by their indexes.
    pub held: Vec<(usize, HeldReply)>,
}

impl Ran {
    #[inline]
    pub fn in_order(count: usize, failed: u128) -> Self {
        Self { count, failed, held: Vec::new() }
    }
}

impl<'w> Replies<'w> {
    #[inline]
    pub fn new(output: &'w mut Vec<u8>, count: usize) -> Self {
        Self { start: output.len(), output, spans: vec![0..0; count], failed: 0, left: 0, bytes: 0 }
    }

    /// `write` gives whether its reply is an error. This gives the reply's length.
    #[inline]
    pub fn answer(&mut self, index: usize, write: impl FnOnce(&mut Vec<u8>) -> bool) -> usize {
        // A command that runs again must not leave each of its replies behind.
        if self.spans[index].end == self.output.len() {
            self.output.truncate(self.spans[index].start);
        }
        let start = self.output.len();
        let is_error = write(self.output);
        if is_error || self.failed != 0 {
            self.failed = self.failed & !(1 << index) | u128::from(is_error) << index;
        }
        if self.left != 0 {
            self.left &= !(1 << index);
        }
        self.bytes = self.bytes - self.spans[index].len() + self.output.len() - start;
        self.spans[index] = start..self.output.len();
        self.spans[index].len()
    }

    /// Drops a request's reply, if it has one, and notes that it has not run.
    #[cold]
    pub fn leave(&mut self, index: usize) {
        self.answer(index, |_| false);
        self.left |= 1 << index;
    }

    pub fn is_left(&self, index: usize) -> bool {
        self.left >> index & 1 == 1
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn refuse(&mut self, session: &Session, index: usize, refusal: Refusal) {
        self.answer(index, |output| {
            session.refuse(refusal, output);
            true
        });
    }

    pub fn put_in_order(mut self, session: &Session) -> Ran {
        let (start, count) =
            (self.start, self.spans.len().min(self.left.trailing_zeros() as usize));
        let hold = |index: usize| {
            let reply = &self.output[self.spans[index].clone()];
            (index, HeldReply::new(session, reply, self.failed >> index & 1 == 1))
        };
        let held =
            (count..self.spans.len()).filter(|&index| !self.is_left(index)).map(hold).collect();
        self.spans.truncate(count);
        let end_if_ordered =
            self.spans.iter().try_fold(start, |end, span| (span.start == end).then_some(span.end));
        if let Some(end) = end_if_ordered {
            self.output.truncate(end);
        } else {
            let shuffled = self.output[start..].to_vec();
            self.output.truncate(start);
            for span in &self.spans {
                self.output.extend_from_slice(&shuffled[span.start - start..span.end - start]);
            }
        }
        Ran { count, failed: self.failed, held }
    }
}
