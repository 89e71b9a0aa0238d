//! One client's socket.
//!
//! Commands pause while much output is unsent, but reading goes on. So a client that sends a long
//! pipeline before it reads anything is served, and costs about the memory that it sent.
//!
//! A request that there is no memory to receive is dropped as it comes, and refused at its end. If
//! what fills the memory is a pipeline, reading stops for as long as the client takes its replies.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll, ready};

use loco_core::Window;
use locokv_commands::{
    Blocked, COMMANDS, Event, Exposures, Refusal, Request, Session, Setting, await_turn,
};
use locokv_resp::{Limits, ProtocolError, SHORT_REPLY_BYTES, count_replies};
use locokv_store::Error;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::coop::{consume_budget, has_budget_remaining};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use super::input::{Input, READ_BYTES};
use super::poller::Poller;
use super::withheld::{LogWaiters, Released, Withheld};
use crate::allocator::Releaser;
use crate::pipeline::{self, HeldReplies, Outcome};
use crate::sockets::{Stream, acceptor, handshake, linger};
use crate::state::{Client, Registration, Shared};

/// The most input that one turn takes, so that other clients get theirs.
const TURN_BYTES: u64 = 1 << 20;
/// A buffer that has grown past this is freed when it empties, and a smaller one if memory is scarce.
const KEPT_BYTES: usize = 256 << 10;
/// Messages are moved to the output while it has less than this.
const MESSAGE_BYTES: usize = 64 << 10;
/// After scripts have run together, so many batches of their connection take in up to so much input first.
const GATHERS: u8 = 4;
const GATHERED_BYTES: usize = 64 << 10;
/// A connection's task and labels, and what TLS adds.
const CONNECTION_BYTES: usize = 8 << 10;
const TLS_BYTES: usize = 32 << 10;

struct Connection {
    stream: Box<dyn Stream>,
    session: Session,
    client: Registration,
    shared: Arc<Shared>,
    poller: Rc<Poller>,
    releaser: Rc<Releaser>,
    log_waiters: Rc<LogWaiters>,
    input: Input,
    /// How many requests of the input's batch have run.
    ran: usize,
    /// For how many more batches the client counts as one that pipelines its scripts.
    gathers: u8,
    malformed: Option<ProtocolError>,
    input_ended: bool,
    output: Vec<u8>,
    held: HeldReplies,
    withheld: Withheld,
    /// While the last request that has run waits for a key.
    blocked: Option<Box<Blocked>>,
    sent: usize,
    is_busy: bool,
}

/// The length of the output, and what the thread's commands have seen so far.
type Mark = (usize, Exposures);

/// Why commands stopped running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PauseReason {
    NeedsInput,
    OutputFull,
    Blocked,
    Closing,
}

pub(crate) async fn serve(
    stream: TcpStream,
    session: Session,
    registration: Registration,
    shared: Arc<Shared>,
    poller: Rc<Poller>,
    releaser: Rc<Releaser>,
    log_waiters: Rc<LogWaiters>,
) {
    let client: Arc<Client> = registration.clone();
    let serving = async {
        let (tls, budget) = (acceptor(&shared.config), session.budget());
        let fixed = budget.reserve(CONNECTION_BYTES + tls.as_ref().map_or(0, |_| TLS_BYTES));
        let memory = fixed.and_then(|fixed| Some((fixed, Input::new(budget)?)));
        let mut stream = handshake(stream, tls).await?;
        let Some((_fixed, input)) = memory else {
            let mut output = Vec::new();
            shared.clients.rejected.fetch_add(1, Relaxed);
            session.refuse(session.out_of_memory(), &mut output);
            stream.write_all(&output).await?;
            linger(&mut stream).await;
            return Ok(());
        };
        let mut connection = Connection {
            stream,
            session,
            client: registration,
            shared,
            poller,
            releaser,
            log_waiters,
            input,
            ran: 0,
            gathers: 0,
            malformed: None,
            input_ended: false,
            output: Vec::new(),
            held: HeldReplies::default(),
            withheld: Withheld::default(),
            blocked: None,
            sent: 0,
            is_busy: false,
        };
        connection.run().await
    };
    // A write that is dropped happens whole or not at all.
    tokio::select! {
        biased;
        () = client.killed() => {}
        outcome = serving => outcome.unwrap_or_else(|error| tracing::debug!("a connection failed: {error}")),
    }
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        loop {
            self.set_busy(true);
            self.releaser.note_work();
            let reason = self.run_commands().await;
            self.client.publish(self.session.activity(), self.input.bytes.len(), self.output.len());
            if reason == PauseReason::Blocked {
                match Box::pin(self.wait_while_blocked()).await? {
                    true => continue,
                    false => break,
                }
            }
            if reason == PauseReason::Closing
                || (reason == PauseReason::NeedsInput && self.input_ended)
            {
                break;
            }
            if reason == PauseReason::NeedsInput {
                self.input.shrink(self.kept_bytes(READ_BYTES));
            }
            if self.input_ended || self.input.make_room() {
                self.unless_idle(|own, context| own.poll_transfer(context, reason)).await?;
            } else {
                Box::pin(self.handle_full_input(reason)).await?;
            }
        }
        self.input.discard();
        self.session.stop_listening();
        self.unless_idle(Self::poll_last_output).await?;
        self.set_busy(false);
        linger(&mut self.stream).await;
        Ok(())
    }

    async fn run_commands(&mut self) -> PauseReason {
        loop {
            if self.session.is_closing() || self.shared.stopping.load(Relaxed) {
                return PauseReason::Closing;
            }
            if self.ran == self.input.batch().len() && !self.parse() {
                return self.malformed.map_or(PauseReason::NeedsInput, |error| self.refuse(error));
            }
            let most = if self.session.is_authenticated() {
                self.session.output_limit()
            } else {
                READ_BYTES
            };
            if self.output.len() >= most {
                let overflows = self.input.bytes.len()
                    > self.limits().request_bytes + READ_BYTES + TURN_BYTES as usize;
                return if overflows {
                    self.refuse(ProtocolError::LongRequest)
                } else {
                    PauseReason::OutputFull
                };
            }
            if self.gathers > 0 && self.ran == 0 {
                Box::pin(self.gather_scripts()).await;
            }
            let (requests, before) = (self.input.batch().skip(self.ran), self.mark());
            let Outcome { ran, was_slow, is_blocked, has_scripts } =
                pipeline::run(&self.session, requests, &mut self.output, &mut self.held, most)
                    .await;
            self.withhold(before);
            self.ran += ran;
            self.gathers = if has_scripts { GATHERS } else { self.gathers.saturating_sub(1) };
            if is_blocked && Box::pin(self.block()).await {
                return PauseReason::Blocked;
            }
            if self.ran < self.input.batch().len() || was_slow {
                // A failure to send shows at the next try.
                let _ = poll_fn(|context| Poll::Ready(self.poll_send(context))).await;
            }
            // A long pipeline of commands that never wait must still let other clients in.
            if was_slow { yield_now().await } else { consume_budget().await }
        }
    }

    /// Lets the batch grow by what has come, and by what comes while it would wait for its locks anyway.
    async fn gather_scripts(&mut self) {
        let first = Request::new(&COMMANDS, self.input.batch().next().expect("there is a batch"));
        await_turn(&first, &self.session).await;
        // Until the runtime has looked at the socket again, it takes it for empty.
        yield_now().await;
        while self.input.bytes.len() < GATHERED_BYTES && !self.input_ended && self.input.make_room()
        {
            // A failure to receive shows at the next try.
            let received = poll_fn(|context| Poll::Ready(self.poll_receive(context))).await;
            if !matches!(received, Poll::Ready(Ok(()))) {
                break;
            }
        }
        if self.malformed.is_none() && self.session.is_authenticated() {
            self.malformed = self.input.parse(self.limits(), Window::SIZE).err();
        }
    }

    /// Starts the wait of the last request. Gives false if that is refused.
    async fn block(&mut self) -> bool {
        let request = self.input.batch().nth(self.ran - 1).expect("it has run");
        let before = self.mark();
        self.blocked =
            Blocked::new(&COMMANDS, request, &self.session, &mut self.output).await.map(Box::new);
        if self.blocked.is_none() {
            self.end_reply(before);
        }
        self.blocked.is_some()
    }

    /// Gives false if the client has left, or the node is stopping.
    async fn wait_while_blocked(&mut self) -> io::Result<bool> {
        while let Some(mut blocked) = self.blocked.take() {
            let event = poll_fn(|context| self.poll_while_blocked(context, &mut blocked)).await?;
            let Some(event) = event.filter(|_| !self.shared.stopping.load(Relaxed)) else {
                return Ok(false);
            };
            self.set_busy(true);
            let before = self.mark();
            self.blocked = blocked.handle(event, &self.session, &mut self.output).await;
            if self.blocked.is_none() {
                self.end_reply(before);
            }
        }
        Ok(true)
    }

    /// The socket comes first, so that nothing is taken for a client that has left. Gives `None` if it has.
    fn poll_while_blocked(
        &mut self,
        context: &mut task::Context<'_>,
        blocked: &mut Blocked,
    ) -> Poll<io::Result<Option<Event>>> {
        if self.poll_send_with_messages(context)?.is_ready() {
            self.set_busy(false);
        }
        let most = self.limits().request_bytes;
        while !self.input_ended
            && self.input.bytes.len() < most
            && self.input.make_room()
            && self.poll_receive(context)?.is_ready()
        {}
        if self.input_ended {
            return Poll::Ready(Ok(None));
        }
        // A task that has used up its turn is not told of the socket's state.
        if !has_budget_remaining() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        blocked.poll_event(context).map(|event| Ok(Some(event)))
    }

    /// Drops a blocked request's reply, which starts here, if CLIENT REPLY has asked for that.
    fn end_reply(&mut self, before @ (start, _): Mark) {
        if self.session.is_muted() {
            self.output.truncate(start);
            self.session.note_muted();
        }
        self.withhold(before);
    }

    #[inline]
    fn mark(&self) -> Mark {
        (self.output.len(), self.session.epoch().exposed())
    }

    /// Has the output since a mark wait for the log, if it may tell of a write that is not durable.
    #[inline]
    fn withhold(&mut self, (start, before): Mark) {
        // The replies of commands that have run ahead of their turn come out later.
        if self.output.len() > start || !self.held.is_empty() {
            self.session
                .epoch()
                .exposed()
                .since(before)
                .for_each(|stamp| self.withheld.add(start, stamp));
        }
    }

    /// Replaces the replies from `start` on. A subscriber could not tell which of its messages are missing.
    #[cold]
    fn give_up_replies(&mut self, start: usize) -> io::Result<()> {
        let count = count_replies(&self.output[start..])
            .filter(|_| !self.session.has_mailbox() && self.held.is_empty());
        let count = count
            .ok_or_else(|| io::Error::other("the log did not confirm its messages in time"))?;
        self.output.truncate(start);
        (0..count).for_each(|_| self.session.refuse(Error::Unconfirmed, &mut self.output));
        Ok(())
    }

    /// Takes the next batch, and gives whether there is one.
    fn parse(&mut self) -> bool {
        self.ran = 0;
        self.input.clear_batch();
        // Before authentication a request may be AUTH, which lifts the limits for the next.
        let most = if self.session.is_authenticated() { Window::SIZE } else { 1 };
        while self.malformed.is_none() {
            let was_skipping = self.input.is_skipping();
            self.malformed = self.input.parse(self.limits(), most).err();
            if !was_skipping {
                break;
            }
            self.input.clear_batch();
            if self.input.is_skipping() {
                break;
            }
            self.session.refuse(self.session.out_of_memory(), &mut self.output);
        }
        self.input.batch().len() > 0
    }

    /// Deals with input that has no memory to grow into.
    async fn handle_full_input(&mut self, reason: PauseReason) -> io::Result<()> {
        if reason == PauseReason::NeedsInput {
            self.session.note_refusal(self.input.unfinished_name());
            self.input.skip_request();
            return Ok(());
        }
        let (sent, limit) = (self.sent, self.shared.config.store.timeout);
        match timeout(limit, poll_fn(|context| self.poll_send(context))).await {
            Ok(outcome) => outcome?,
            Err(_) if self.sent > sent => {}
            // The client may be stuck writing, and would then never read.
            Err(_) => {
                self.session.refuse(self.session.out_of_memory(), &mut self.output);
                self.session.close();
            }
        }
        Ok(())
    }

    #[inline]
    fn kept_bytes(&self, least: usize) -> usize {
        if self.session.budget().is_ample() { KEPT_BYTES } else { least }
    }

    fn limits(&self) -> Limits {
        let (limits, argument_bytes) =
            (&self.shared.config.limits, self.shared.config.store.max_value_bytes);
        match self.session.is_authenticated() {
            true => Limits {
                argument_bytes,
                arguments: limits.arguments,
                request_bytes: limits.request_bytes,
            },
            false => Limits::UNAUTHENTICATED,
        }
    }

    fn refuse(&mut self, error: ProtocolError) -> PauseReason {
        self.shared.protocol_errors.fetch_add(1, Relaxed);
        let words = if self.session.is_authenticated() {
            error.to_user(self.limits())
        } else {
            error.for_unauthenticated()
        };
        self.session
            .refuse(Refusal::other(format_args!("Protocol error: {words}")), &mut self.output);
        PauseReason::Closing
    }

    /// Waits for `poll`, but fails once the client has kept it waiting for `limits.idle_seconds`.
    async fn unless_idle(
        &mut self,
        poll: impl Fn(&mut Self, &mut task::Context<'_>) -> Poll<io::Result<()>>,
    ) -> io::Result<()> {
        let limit = self.session.live().seconds(Setting::IdleSeconds);
        let mut timer =
            pin!((!limit.is_zero() && !self.session.is_listening()).then(|| sleep(limit)));
        poll_fn(|context| {
            let sent = self.sent;
            let outcome = poll(self, context);
            let Some(mut timer) = timer.as_mut().as_pin_mut().filter(|_| outcome.is_pending())
            else {
                return outcome;
            };
            if self.sent != sent {
                timer.as_mut().reset(Instant::now() + limit);
            }
            ready!(timer.poll(context));
            Poll::Ready(Err(io::Error::other("the client was idle for limits.idle_seconds")))
        })
        .await
    }

    /// Sends and receives until there may be commands to run again.
    fn poll_transfer(
        &mut self,
        context: &mut task::Context<'_>,
        reason: PauseReason,
    ) -> Poll<io::Result<()>> {
        if self.poll_send_with_messages(context)?.is_ready() {
            if reason == PauseReason::OutputFull {
                return Poll::Ready(Ok(()));
            }
            self.set_busy(false);
        }
        if self.input_ended { Poll::Pending } else { self.poll_receive(context) }
    }

    /// As [`Connection::poll_send`], with whatever messages have come. It is woken by the next.
    #[inline]
    fn poll_send_with_messages(&mut self, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        if !self.session.has_mailbox() {
            return self.poll_send(context);
        }
        loop {
            let before = self.mark();
            self.session.take_messages(&mut self.output, MESSAGE_BYTES);
            self.withhold(before);
            let sending = self.poll_send(context)?;
            match self.session.poll_messages(context, sending.is_ready()) {
                Poll::Ready(outcome) => outcome.map_err(io::Error::other)?,
                Poll::Pending => return sending.map(Ok),
            }
        }
    }

    /// Sends the rest, and discards input meanwhile: a client that is stuck writing would never read.
    fn poll_last_output(&mut self, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        while self.poll_send(context)?.is_pending() {
            if self.input_ended {
                return Poll::Pending;
            }
            self.input.bytes.clear();
            ready!(self.poll_receive(context))?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        let released = self.withheld.poll(&self.log_waiters, context);
        if let Released::FailedFrom(start) = released {
            self.give_up_replies(start)?;
        }
        let end = if let Released::UpTo(end) = released { end } else { self.output.len() };
        while self.sent < end {
            let sent = ready!(
                Pin::new(&mut self.stream).poll_write(context, &self.output[self.sent..end])
            )?;
            self.session.counts().output_bytes.add(sent as u64);
            self.sent += sent;
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        if let Released::UpTo(_) = released {
            return Poll::Pending;
        }
        self.sent = 0;
        self.output.clear();
        if self.output.capacity() > 2 * SHORT_REPLY_BYTES {
            let kept = self.kept_bytes(SHORT_REPLY_BYTES);
            self.session.output_memory().shrink(&mut self.output, kept);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_receive(&mut self, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        let mut stream = (&mut self.stream).take(TURN_BYTES);
        let received = match ready!(pin!(stream.read_buf(&mut self.input.bytes)).poll(context)) {
            // Many TLS clients close with no notice. A request that this cuts short does not run.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            received => received?,
        };
        self.session.counts().input_bytes.add(received as u64);
        self.input_ended = received == 0;
        Poll::Ready(Ok(()))
    }

    fn set_busy(&mut self, busy: bool) {
        match (std::mem::replace(&mut self.is_busy, busy), busy) {
            (false, true) => self.poller.note_busy(),
            (true, false) => self.poller.note_idle(),
            _ => {}
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.set_busy(false);
    }
}
