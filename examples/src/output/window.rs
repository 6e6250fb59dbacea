//! The window. It cannot move between kernel threads, so it has one of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow};
use cool_jazz::time::{self, Time};
use futures::channel::oneshot;
use minifb::{Key, ScaleMode, WindowOptions};

use crate::media::{Frame, Size};

/// A window opens at the size of its video, or at this if that is larger.
const MAX_OPENING_SIZE: Size = Size { width: 1280, height: 720 };
/// How often keys and resizing are looked at while no frames come.
const EVENT_PERIOD: Duration = Duration::from_millis(50);

/// The size that frames should fit in. It follows the window, if there is one.
#[derive(Clone)]
pub(crate) struct Viewport(Arc<AtomicU64>);

impl Viewport {
    pub(crate) fn for_video(size: Size) -> Self {
        let viewport = Self(Arc::default());
        let shrunk = size.fit(MAX_OPENING_SIZE);
        viewport.set(if shrunk.area() < size.area() { shrunk } else { size });
        viewport
    }

    pub(crate) fn size(&self) -> Size {
        let packed = self.0.load(Ordering::Relaxed);
        Size { width: (packed >> 32) as u32, height: packed as u32 }
    }

    fn set(&self, size: Size) {
        self.0.store(u64::from(size.width) << 32 | u64::from(size.height), Ordering::Relaxed);
    }
}

/// A frame, and where to say when the window took it.
type Handover = (Frame, oneshot::Sender<Time>);

pub(crate) struct Window {
    frames: mpsc::Sender<Handover>,
    thread: JoinHandle<Result<()>>,
}

impl Window {
    /// Opens a window, which calls `on_close` when it goes away.
    pub(crate) fn open(
        title: String,
        viewport: Viewport,
        on_close: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let (frames, inbox) = mpsc::channel();
        let (opened, outcome) = mpsc::channel();
        let thread = thread::Builder::new().name("window".to_owned()).spawn(move || {
            let window = create(&title, viewport.size())?;
            opened.send(())?;
            let result = run(window, &inbox, &viewport);
            on_close();
            result
        })?;
        let window = Self { frames, thread };
        match outcome.recv() {
            Ok(()) => Ok(window),
            Err(_) => Err(window.close().err().unwrap_or_else(|| anyhow!("it closed at once"))),
        }
    }

    /// Gives the time when the window starts to draw the frame, or `None` if it has been closed.
    pub(crate) async fn show(&self, frame: Frame) -> Option<Time> {
        let (taken, handover) = oneshot::channel();
        self.frames.send((frame, taken)).ok()?;
        handover.await.ok()
    }

    pub(crate) fn close(self) -> Result<()> {
        drop(self.frames);
        self.thread.join().map_err(|_| anyhow!("the window's thread panicked"))?
    }
}

fn create(title: &str, size: Size) -> Result<minifb::Window> {
    // Frames come scaled to fit.
    let scale_mode = ScaleMode::Center;
    let options = WindowOptions { resize: true, scale_mode, ..WindowOptions::default() };
    let mut window =
        minifb::Window::new(title, size.width as usize, size.height as usize, options)?;
    // Pacing is the scheduler's job.
    window.set_target_fps(0);
    Ok(window)
}

fn run(mut window: minifb::Window, inbox: &Receiver<Handover>, viewport: &Viewport) -> Result<()> {
    let mut showing = None;
    while window.is_open() && !window.is_key_down(Key::Escape) && !window.is_key_down(Key::Q) {
        match inbox.recv_timeout(EVENT_PERIOD) {
            Ok((frame, taken)) => {
                let _ = taken.send(time::now());
                showing = Some(frame);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        match &showing {
            Some(Frame { size, pixels, .. }) => {
                window.update_with_buffer(pixels, size.width as usize, size.height as usize)?;
            }
            None => window.update(),
        }
        let (width, height) = window.get_size();
        viewport.set(Size { width: width as u32, height: height as u32 });
    }
    Ok(())
}
