//! One connection to one node.

use std::fmt::Debug;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;

use crate::command::Command;
use crate::decoder::Decoder;
use crate::error::Error;
use crate::options::Options;
use crate::reply::Reply;

const READ_BYTES: usize = 16 << 10;

/// A connection to one node. It never sends a command twice.
#[derive(Debug)]
pub struct Connection {
    /// Absent during a call, so that a call that fails or is dropped leaves no stray reply behind.
    stream: Option<Box<dyn Stream>>,
    timeout: Duration,
}

trait Stream: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin {
    fn socket(&self) -> &TcpStream;
}

/// Commands on their way out, and their replies on the way in.
struct Exchange<'a> {
    stream: &'a mut Box<dyn Stream>,
    unsent: &'a [u8],
    input: Vec<u8>,
}

impl Connection {
    /// Connects to `host:port` with the default [`Options`].
    pub async fn open(address: &str) -> Result<Self, Error> {
        Self::open_with(address, &Options::default()).await
    }

    /// Connects to `host:port`, gives the password and selects the database.
    pub async fn open_with(address: &str, options: &Options) -> Result<Self, Error> {
        Self::open_greeting(address, options, None).await
    }

    /// Sends a command, given as its name and arguments, and waits for its reply.
    pub async fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Reply, Error> {
        Ok(self.pipeline(&[command.iter().collect()]).await?.remove(0))
    }

    /// Sends commands without waiting in between, and gives a reply for each.
    pub async fn pipeline(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        if let Some(problem) = commands.iter().find_map(Command::problem) {
            return Err(Error::Invalid(problem.into()));
        }
        let mut stream = self.stream.take().ok_or(Error::Closed)?;
        let replies =
            exchange(&mut stream, commands, self.timeout).await.map_err(Error::NoReply)?;
        self.stream = Some(stream);
        Ok(replies)
    }

    /// The bare stream, for a program that speaks the protocol itself.
    #[doc(hidden)]
    pub fn into_stream(self) -> Result<impl AsyncRead + AsyncWrite + Unpin, Error> {
        self.stream.ok_or(Error::Closed)
    }

    /// `probe` is sent after the greeting. Its reply does not matter, unless the node is not serving.
    pub(crate) async fn open_greeting(
        address: &str,
        options: &Options,
        probe: Option<Command>,
    ) -> Result<Self, Error> {
        let select = (options.database != 0)
            .then(|| Command::new("SELECT").arg(options.database.to_string()));
        let mut greeting: Vec<_> = options.login.iter().cloned().chain(select).collect();
        let required = greeting.len();
        greeting.extend(probe);
        let connect = async {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            let mut stream: Box<dyn Stream> = match &options.tls {
                Some(tls) => Box::new(tls.wrap(address, socket).await?),
                None => Box::new(socket),
            };
            for (place, reply) in
                exchange(&mut stream, &greeting, options.timeout).await?.iter().enumerate()
            {
                if let Reply::Error(text) = reply
                    && (place < required || reply.is_about_the_node())
                {
                    return Err(io::Error::new(io::ErrorKind::PermissionDenied, text.clone()));
                }
            }
            Ok(Self { stream: Some(stream), timeout: options.timeout })
        };
        let connected = timeout(options.timeout, connect)
            .await
            .unwrap_or_else(|_| Err(timed_out(options.timeout)));
        connected.map_err(|cause| Error::Connect { address: address.into(), cause })
    }

    /// Whether the node has kept the connection open, and silent, since the last reply.
    pub(crate) fn is_usable(&self) -> bool {
        let peek = |socket| recv(socket, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT).err();
        self.stream.as_ref().is_some_and(|stream| peek(stream.socket()) == Some(Errno::AGAIN))
    }
}

async fn exchange(
    stream: &mut Box<dyn Stream>,
    commands: &[Command],
    limit: Duration,
) -> io::Result<Vec<Reply>> {
    let (mut output, mut decoder) = (Vec::new(), Decoder::default());
    commands.iter().for_each(|command| command.encode(&mut output));
    let mut exchange = Exchange { stream, unsent: &output, input: Vec::new() };
    while let Some(due) = commands.get(decoder.replies.len()) {
        let limit = limit.saturating_add(due.wait());
        let progress = poll_fn(|context| exchange.poll_progress(context));
        timeout(limit, progress).await.map_err(|_| timed_out(limit))??;
        decoder.feed(&mut exchange.input, commands.len())?;
    }
    // A server that refuses a request early closes the connection. It must not pass for usable.
    if !exchange.unsent.is_empty() || !exchange.input.is_empty() {
        let _ = rustix::net::shutdown(stream.socket(), rustix::net::Shutdown::Both);
    }
    Ok(decoder.replies)
}

impl Exchange<'_> {
    /// Reads while it writes, or a server with full buffers and we could each wait for the other.
    fn poll_progress(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.reserve(READ_BYTES);
        let received = pin!(self.stream.read_buf(&mut self.input)).poll(context);
        // Over TLS, an end with no notice is an error of its own.
        let is_end = |cause: &io::Error| cause.kind() == io::ErrorKind::UnexpectedEof;
        match received
            .map(|read| read.or_else(|cause| if is_end(&cause) { Ok(0) } else { Err(cause) }))?
        {
            Poll::Ready(0) => {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the server closed the connection",
                )));
            }
            Poll::Ready(_) => return Poll::Ready(Ok(())),
            Poll::Pending => {}
        }
        if self.unsent.is_empty() {
            let _flushed = Pin::new(&mut self.stream).poll_flush(context)?;
            return Poll::Pending;
        }
        Pin::new(&mut self.stream)
            .poll_write(context, self.unsent)
            .map_ok(|sent| self.unsent = &self.unsent[sent..])
    }
}

fn timed_out(limit: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("the server was silent for {limit:?}"))
}

impl Stream for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Stream for TlsStream<TcpStream> {
    fn socket(&self) -> &TcpStream {
        self.get_ref().0
    }
}
