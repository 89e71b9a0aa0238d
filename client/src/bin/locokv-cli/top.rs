//! `status`, redrawn until a key ends it.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use locokv_client::Client;
use tokio::signal::unix::{SignalKind, signal};

use crate::exit::{ExitStatus, Fatal};
use crate::format::printable;
use crate::layout;
use crate::status::Status;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const KEY_POLL: Duration = Duration::from_millis(50);

/// Gives the terminal back as it was when it is dropped.
struct Screen;

pub async fn show(client: &mut Client, interval: Option<Duration>) -> Result<ExitStatus, Fatal> {
    if !io::stdout().is_terminal() {
        return Err("`top` needs a terminal. Use `status`".into());
    }
    let (mut terminate, screen) = (signal(SignalKind::terminate())?, Screen::take()?);
    // Keys are heard even while a node is silent.
    tokio::select! {
        outcome = keep_drawing(client, &screen, interval.unwrap_or(DEFAULT_INTERVAL).max(KEY_POLL)) => outcome?,
        outcome = await_quit() => outcome?,
        _ = terminate.recv() => {}
    }
    Ok(ExitStatus::Done)
}

async fn keep_drawing(client: &mut Client, screen: &Screen, interval: Duration) -> io::Result<()> {
    loop {
        let next = Instant::now() + interval;
        let (status, width) = (Status::fetch(client).await, layout::width().saturating_sub(1));
        let mut lines = match status {
            Ok(status) => status.lines(width),
            Err(failure) => layout::wrap(&printable(&failure.to_string()), width),
        };
        lines.extend([String::new(), "q quits".into()]);
        screen.draw(&lines)?;
        tokio::time::sleep_until(next.into()).await;
    }
}

async fn await_quit() -> io::Result<()> {
    loop {
        while event::poll(Duration::ZERO)? {
            let Event::Key(key) = event::read()? else { continue };
            let is_interrupt =
                key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
            if is_interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                return Ok(());
            }
        }
        tokio::time::sleep(KEY_POLL).await;
    }
}

impl Screen {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide).map(|()| screen)
    }

    fn draw(&self, lines: &[String]) -> io::Result<()> {
        let ((width, height), mut picture) = (terminal::size()?, Vec::new());
        for (line, row) in lines.iter().zip(0..height) {
            queue!(picture, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            write!(
                picture,
                "{}",
                console::truncate_str(line, usize::from(width).saturating_sub(1), "")
            )?;
        }
        queue!(picture, Clear(ClearType::FromCursorDown))?;
        io::stdout().write_all(&picture).and_then(|()| io::stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // If this fails, the terminal is gone.
        let _ = execute!(io::stdout(), cursor::Show, LeaveAlternateScreen)
            .and(terminal::disable_raw_mode());
    }
}
