//! One connection, which sends a window of commands and checks their replies.

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use locokv_client::{Error, Options};
use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::record::{Values, is_valid, key_name, push_get, push_incr};
use crate::report::Counts;
use crate::types::Script;
use crate::workload::{Kind, Operation, Sent, Source};

const WINDOW_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Connection {
    pub address: String,
    shard: usize,
    reader: Box<dyn AsyncRead + Unpin>,
    writer: Box<dyn AsyncWrite + Unpin>,
    window: Vec<Sent>,
    /// The updates that follow the last window's reads.
    follow_ups: Vec<Sent>,
    output: Vec<u8>,
    input: Vec<u8>,
    /// What the last INCR has answered.
    counter: i64,
    /// Writes and checks the commands, if the workload has a data type.
    script: Option<Script>,
    pub counts: Counts,
}

impl Connection {
    pub async fn open(
        address: &str,
        login: &Options,
        shard: usize,
        script: Option<Script>,
    ) -> Result<Self, Error> {
        let opened = locokv_client::Connection::open_with(address, login).await?;
        let (reader, writer) = tokio::io::split(opened.into_stream()?);
        let (window, output, input) = (Vec::new(), Vec::new(), Vec::with_capacity(16 << 10));
        Ok(Self {
            address: address.into(),
            shard,
            reader: Box::new(reader),
            writer: Box::new(writer),
            window,
            follow_ups: Vec::new(),
            output,
            input,
            counter: i64::MIN,
            script,
            counts: Counts::default(),
        })
    }

    pub fn has_follow_ups(&self) -> bool {
        !self.follow_ups.is_empty() || self.script.as_ref().is_some_and(Script::has_undos)
    }

    /// Prepares up to `size` commands, for as many new operations as `moments` has. Gives their number.
    pub fn fill(
        &mut self,
        source: &mut Source<'_>,
        values: &Values,
        size: usize,
        mut moments: impl Iterator<Item = Instant>,
    ) -> usize {
        self.window.clear();
        self.output.clear();
        if let Some(script) = &mut self.script {
            script.fill(&mut self.output, &mut self.window, size, || {
                let moment = moments.next()?;
                Some(((source.next(self.shard)?, moment), source.nonce()))
            });
            return self.window.len();
        }
        self.window.append(&mut self.follow_ups);
        let room = size - self.window.len();
        self.window.extend(
            moments.take(room).map_while(|moment| Some((source.next(self.shard)?, moment))),
        );
        for &(Operation { kind, key }, _) in &self.window {
            match kind {
                Kind::Read | Kind::Modify => push_get(&mut self.output, key),
                Kind::Increment => push_incr(&mut self.output),
                Kind::Update | Kind::Insert => {
                    values.push_set(&mut self.output, key, source.nonce())
                }
            }
        }
        self.window.len()
    }

    /// Sends the prepared commands and takes all their replies.
    pub async fn exchange(
        &mut self,
        source: &RefCell<Source<'_>>,
        values: &Values,
    ) -> io::Result<()> {
        let Self { reader, writer, input, output, window, counter, script, counts, .. } = self;
        let sending = async {
            writer.write_all(output).await?;
            writer.flush().await
        };
        let receiving =
            receive(reader, input, window, counts, |input, operation, counts| match script {
                Some(script) => script.check(input, operation.key, counts),
                None => check(input, operation, values, counter, counts),
            });
        // At once, or a server with full buffers and we could each wait for the other to read.
        let both = futures_util::future::try_join(sending, receiving);
        timeout(WINDOW_TIMEOUT, both).await??;
        for &(Operation { kind, key }, since) in &self.window {
            match kind {
                Kind::Modify => {
                    self.follow_ups.push((Operation { kind: Kind::Update, key }, since))
                }
                Kind::Insert if self.counts.first_problem.is_none() => {
                    source.borrow_mut().note_inserted(key)
                }
                _ => {}
            }
        }
        Ok(())
    }
}

async fn receive(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut Vec<u8>,
    mut due: &[Sent],
    counts: &mut Counts,
    mut check: impl FnMut(&[u8], Operation, &mut Counts) -> io::Result<Option<usize>>,
) -> io::Result<()> {
    while !due.is_empty() {
        input.reserve(4096);
        if reader.read_buf(input).await? == 0 {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the server closed the connection",
            ));
        }
        let (now, mut checked, mut answered) = (Instant::now(), 0, 0);
        while let Some(&(operation, _)) = due.get(answered)
            && let Some(len) = check(&input[checked..], operation, counts)?
        {
            checked += len;
            answered += 1;
        }
        for together in due
            .split_off(..answered)
            .expect("no more than were due")
            .chunk_by(|one, next| one.1 == next.1)
        {
            counts.count(together.iter().map(|(operation, _)| operation.kind), now - together[0].1);
        }
        input.drain(..checked);
    }
    Ok(())
}

/// Checks the first reply of `input`, and gives its length. `None` if it is not whole yet.
fn check(
    input: &[u8],
    Operation { kind, key }: Operation,
    values: &Values,
    counter: &mut i64,
    counts: &mut Counts,
) -> io::Result<Option<usize>> {
    // The expected replies are recognised without the decoder, which would be the bottleneck.
    let is_get = matches!(kind, Kind::Read | Kind::Modify);
    if matches!(kind, Kind::Update | Kind::Insert) && input.starts_with(b"+OK\r\n") {
        return Ok(Some(5));
    }
    if let Some(rest) = input.strip_prefix(&values.header[..]).filter(|_| is_get) {
        // The decoder would also go through a long value again each time that more of it comes.
        let Some(value) = rest.get(..values.len() + 2) else { return Ok(None) };
        if value.strip_suffix(b"\r\n").is_some_and(|value| is_valid(key, value)) {
            return Ok(Some(values.header.len() + value.len()));
        }
    }
    let Some((frame, len)) =
        decode(input).map_err(|_| io::Error::other("the answer is not in the Redis protocol"))?
    else {
        return Ok(None);
    };
    match frame {
        OwnedFrame::BulkString(value) if is_get && is_valid(key, &value) => {}
        OwnedFrame::Null if is_get => counts.missing(key_name(key)),
        OwnedFrame::Error(text) => counts.refused(&text),
        OwnedFrame::Integer(new) if kind == Kind::Increment && new > *counter => *counter = new,
        _ if kind == Kind::Increment => counts.miscounted(),
        _ => counts.wrong(key_name(key)),
    }
    Ok(Some(len))
}
