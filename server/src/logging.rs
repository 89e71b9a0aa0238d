//! The log, on standard error.

use std::io;

use clap::ValueEnum;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::fatal::Fatal;

const FORMAT: &str = "LOCOKV_LOG_FORMAT";
const LEVEL: &str = "LOCOKV_LOG_LEVEL";

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Logging {
    /// Lines of text, or of JSON
    #[arg(long, value_enum, value_name = "FORMAT", env = FORMAT, ignore_case = true, default_value_t = Format::Text)]
    log_format: Format,
    /// The least that is logged
    #[arg(long, value_enum, value_name = "LEVEL", env = LEVEL, ignore_case = true, default_value_t = Level::Info)]
    log_level: Level,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

impl Logging {
    pub fn start(self) {
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.boxed(),
            Format::Json => lines
                .json()
                .flatten_event(true)
                .with_current_span(false)
                .with_span_list(false)
                .boxed(),
        };
        let level = [LevelFilter::ERROR, LevelFilter::WARN, LevelFilter::INFO, LevelFilter::DEBUG]
            [self.log_level as usize];
        // Raft reports each message to a node that is down. What matters of it, `membership` logs.
        let filter = Targets::new().with_default(level).with_target("openraft", LevelFilter::OFF);
        tracing_subscriber::registry().with(lines).with(filter).init();
    }

    /// Says why the program ends.
    pub fn report(self, failure: &Fatal) {
        match self.log_format {
            Format::Text => eprintln!("locokv-server: {failure}"),
            Format::Json => tracing::error!("{failure}"),
        }
    }

    /// What gives a child process the same settings.
    pub fn as_environment(self) -> [(&'static str, String); 2] {
        [(FORMAT, format!("{:?}", self.log_format)), (LEVEL, format!("{:?}", self.log_level))]
    }
}
