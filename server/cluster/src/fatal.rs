//! The error that ends the program.

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

/// A failure that ends the program, in words for the person who started it.
pub type Fatal = Box<dyn std::error::Error + Send + Sync>;

/// Lets any thread have the process ended.
#[derive(Clone)]
pub(crate) struct FatalSender(UnboundedSender<Fatal>);

impl FatalSender {
    pub fn channel() -> (Self, UnboundedReceiver<Fatal>) {
        let (sender, receiver) = unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn send(&self, failure: Fatal) {
        // Nobody listens once the process is ending.
        drop(self.0.send(failure));
    }
}
