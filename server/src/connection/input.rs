//! What a client has sent and we have not run, within the memory that it can get.

use std::rc::Rc;

use locokv_commands::{Budget, Reservation};
use locokv_resp::{Arguments, Limits, Parser, ProtocolError};

/// Every connection has a buffer of this size.
pub(super) const READ_BYTES: usize = 16 << 10;

pub(super) struct Input {
    pub bytes: Vec<u8>,
    parser: Parser,
    buffer_memory: Reservation,
    table_memory: Reservation,
    /// Whether the parser's tables have grown past what could be reserved.
    is_over_budget: bool,
}

impl Input {
    /// `None` if there is no memory for it.
    pub fn new(budget: &Rc<Budget>) -> Option<Self> {
        Some(Self {
            buffer_memory: budget.reserve(READ_BYTES)?,
            bytes: Vec::with_capacity(READ_BYTES),
            parser: Parser::new(Limits::UNAUTHENTICATED),
            table_memory: budget.reservation(),
            is_over_budget: false,
        })
    }

    #[inline]
    pub fn batch(&self) -> impl ExactSizeIterator<Item = Arguments<'_>> {
        self.parser.batch(&self.bytes)
    }

    #[inline]
    pub fn clear_batch(&mut self) {
        self.parser.clear(&mut self.bytes);
    }

    /// Takes a batch of up to `most` requests. It stays good after an error.
    #[inline]
    pub fn parse(&mut self, limits: Limits, most: usize) -> Result<(), ProtocolError> {
        self.parser.set_limits(limits);
        let outcome = self.parser.fill(&mut self.bytes, most);
        let bytes = self.parser.table_bytes();
        self.is_over_budget = !self.table_memory.try_resize(bytes);
        if self.is_over_budget {
            self.table_memory.resize(bytes);
        }
        outcome
    }

    /// Gives whether more can be received.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        let (len, capacity) = (self.bytes.len(), self.bytes.capacity());
        if self.is_over_budget && self.parser.can_skip(&self.bytes) {
            return false;
        }
        capacity - len >= READ_BYTES / 4 || self.grow() || len < capacity
    }

    /// Doubles the buffer, but not far past the likely end of the request.
    #[cold]
    fn grow(&mut self) -> bool {
        let capacity = self.bytes.capacity();
        let likely = self.parser.likely_end().filter(|&end| end > self.bytes.len());
        let wanted = likely.map_or(usize::MAX, |end| end + READ_BYTES).min(2 * capacity);
        let least = capacity + (capacity / 8).max(READ_BYTES);
        self.buffer_memory.try_grow(&mut self.bytes, least, wanted)
    }

    /// The name of the request that is being received, if that has come.
    pub fn unfinished_name(&self) -> &[u8] {
        self.parser.unfinished_name(&self.bytes)
    }

    /// Drops the request that is being received, and its bytes that are still to come.
    pub fn skip_request(&mut self) {
        self.parser.skip_request(&mut self.bytes);
        self.shrink(READ_BYTES);
    }

    pub fn is_skipping(&self) -> bool {
        self.parser.is_skipping()
    }

    /// Drops everything.
    pub fn discard(&mut self) {
        self.parser = Parser::new(Limits::UNAUTHENTICATED);
        self.bytes.clear();
        self.shrink(READ_BYTES);
    }

    /// Gives back what a buffer that has little in it holds beyond `kept` bytes.
    #[inline]
    pub fn shrink(&mut self, kept: usize) {
        // What has begun to come after a long request is likely to be long too.
        let most = if self.bytes.is_empty() { kept } else { 16 * kept };
        if self.bytes.capacity() > most && self.bytes.len() <= kept / 2 {
            self.bytes.shrink_to(kept);
            self.buffer_memory.resize(kept);
        }
        if kept == READ_BYTES && self.bytes.is_empty() {
            self.parser.shrink();
            self.table_memory.resize(self.parser.table_bytes());
        }
    }
}
