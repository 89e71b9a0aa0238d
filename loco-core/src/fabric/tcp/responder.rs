//! The far end of one queue: a thread that performs a peer's operations, as a NIC would.

use std::io::{self, Read, Write};
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::fence;

use super::wire::{self, HEADER_BYTES, PIECE_BYTES, Request, Violation};
use crate::fabric::doorbell::Doorbells;
use crate::ids::ThreadId;
use crate::memory::{CACHE_LINE, FENCE_WORD, WORD};

/// Answers are sent once there are this many bytes of them, or the input is used up.
const BATCH_BYTES: usize = 2 * PIECE_BYTES;

pub(super) struct Responder<'a> {
    pub doorbells: &'a Doorbells,
    /// Where the regions start. Below that lie sleep flags and staging memory, which are private.
    pub regions: u64,
}

impl Responder<'_> {
    /// Serves until the peer closes the stream or breaks a rule.
    pub fn serve(&self, mut stream: impl Read + Write) -> io::Result<()> {
        let (mut input, mut filled) = (vec![0; BATCH_BYTES + HEADER_BYTES], 0);
        let (mut output, mut unfenced_put, mut to_wake) = (Vec::new(), false, Vec::new());
        loop {
            match stream.read(&mut input[filled..]) {
                Ok(0) => return Ok(()),
                Ok(len) => filled += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            self.prefetch(&input[..filled]);
            let mut done = 0;
            while let Some((request, len)) =
                wire::parse(&input[done..filled]).map_err(io::Error::other)?
            {
                self.perform(request, &mut output, &mut unfenced_put, &mut to_wake)
                    .map_err(io::Error::other)?;
                done += len;
                if output.len() >= BATCH_BYTES {
                    stream.write_all(output.drain(..).as_slice())?;
                }
            }
            stream.write_all(output.drain(..).as_slice())?;
            // Last and once each, since a thread that wakes may take this one's core.
            to_wake.drain(..).for_each(|thread| self.doorbells.ring(thread));
            input.copy_within(done..filled, 0);
            filled -= done;
        }
    }

    /// Lets the cache misses of a batch overlap.
    fn prefetch(&self, mut input: &[u8]) {
        while let Ok(Some((request, len))) = wire::parse(input) {
            if let Request::Get { offset, .. }
            | Request::Atomic { offset, .. }
            | Request::Put { offset, .. } = request
            {
                self.doorbells.memory.prefetch(offset);
                self.doorbells.memory.prefetch(offset.wrapping_add(CACHE_LINE - 1));
            }
            input = &input[len..];
        }
    }

    fn perform(
        &self,
        request: Request<'_>,
        output: &mut Vec<u8>,
        unfenced_put: &mut bool,
        to_wake: &mut Vec<ThreadId>,
    ) -> Result<(), Violation> {
        let memory = &self.doorbells.memory;
        let check = |offset, len| {
            if offset >= self.regions && memory.holds(offset, len) {
                Ok(())
            } else {
                Err(Violation::OutOfBounds)
            }
        };
        // An answer tells the peer that its earlier puts have landed, so they must have left our
        // store buffer.
        if matches!(request, Request::Get { .. } | Request::Atomic { .. })
            && std::mem::take(unfenced_put)
        {
            fence(SeqCst);
        }
        match request {
            Request::Put { offset, bytes } => {
                check(offset, bytes.len())?;
                // Keeps the put from landing before earlier ones.
                fence(Release);
                memory.write(offset, bytes);
                *unfenced_put = true;
            }
            Request::Get { offset, len } => {
                if (offset, len) != (FENCE_WORD, WORD) {
                    check(offset, len)?;
                }
                memory.append_to_vec(offset, len, output);
                // Keeps later operations behind the get, which is why a remote fence sends nothing.
                fence(Acquire);
            }
            Request::Atomic { offset, atomic } => {
                check(offset, WORD)?;
                output.extend_from_slice(&atomic.perform(memory, offset).to_ne_bytes());
            }
            Request::Wake(thread) if to_wake.contains(&thread) => {}
            Request::Wake(thread) => to_wake.push(thread),
        }
        Ok(())
    }
}

#[cfg(any(test, fuzzing))]
pub mod fuzzing {
    use super::*;
    use crate::memory::Memory;

    pub(super) const REGIONS: u64 = 1 << 16;

    struct Stream<'a>(&'a [u8], Vec<u8>);

    impl Read for Stream<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(buffer)
        }
    }

    impl Write for Stream<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.1.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    /// How serving `requests` ends, and its answers. Panics if they touch private memory.
    pub fn check_responder(requests: &[u8]) -> (Result<(), String>, Vec<u8>) {
        let (doorbells, mut stream) =
            (Doorbells::new(Memory::private(1).unwrap(), 1).unwrap(), Stream(requests, Vec::new()));
        let outcome = Responder { doorbells: &doorbells, regions: REGIONS }.serve(&mut stream);
        assert!((0..REGIONS).step_by(WORD).all(|offset| doorbells.memory.load(offset) == 0));
        (outcome.map_err(|error| error.to_string()), stream.1)
    }
}

#[cfg(test)]
mod tests {
    use super::fuzzing::{REGIONS, check_responder};
    use super::*;
    use crate::fabric::operation::Atomic;

    #[test]
    fn an_operation_outside_the_regions_ends_the_stream_and_does_nothing() {
        for (offset, len) in
            [(0, 16), (64, 8), (REGIONS - 8, 8), (REGIONS + 1, 8), (2 << 20, 8), (u64::MAX - 7, 8)]
        {
            let (mut put, mut get, mut atomic) = (Vec::new(), Vec::new(), Vec::new());
            wire::push_put(&mut put, offset, len).fill(1);
            wire::push_get(&mut get, offset, len);
            wire::push_atomic(&mut atomic, offset, Atomic::FetchAdd(1));
            for request in [put, get, atomic] {
                assert_eq!(
                    check_responder(&request),
                    (Err(Violation::OutOfBounds.to_string()), Vec::new())
                );
            }
        }
    }

    #[test]
    fn no_bytes_make_it_panic_or_touch_private_memory() {
        let mut random = crate::testing::seeded();
        for _ in 0..300 {
            let mut requests = Vec::new();
            for _ in 0..random.usize(..8) {
                let (kind, len) =
                    (random.u64(..6), random.choice([0, 0, 8, 12, 64, 1 << 20]).unwrap());
                let offset =
                    random.choice([0, 8, REGIONS, REGIONS, (2 << 20) - 8, u64::MAX]).unwrap();
                requests.extend([kind | len << 32, offset].map(u64::to_le_bytes).as_flattened());
                requests.extend(std::iter::repeat_n(1, random.choice([0, 8, 16]).unwrap()));
            }
            drop(check_responder(&requests));
        }
    }
}
