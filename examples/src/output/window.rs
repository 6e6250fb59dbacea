//! The window. It cannot move between kernel threads, so it is the state of a bound thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, JoinHandle, LocalHandler, Port, Reply, Stop, blocking};
use minifb::{Key, ScaleMode, WindowOptions};

use crate::media::{Frame, Size};
use crate::pipeline::join;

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

pub(crate) enum Request {
    /// Answered once the window is open.
    Greet(Reply<()>),
    /// Answered with the time when drawing starts.
    Show(Frame, Reply<Time>),
    Refresh,
}

/// The way to the window's thread.
pub(crate) struct Window {
    port: Port<Request>,
    end: JoinHandle<()>,
}

impl Window {
    /// Opens a window, which calls `on_close` when it goes away.
    pub(crate) fn open(
        thread: ThreadBuilder<Request>,
        title: String,
        viewport: Viewport,
        on_close: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let build = move || {
            let window = blocking(|| create(&title, viewport.size()))?;
            let on_close = Some(on_close);
            Ok(Screen { window, viewport, showing: None, last_drawn: Time::ZERO, on_close })
        };
        let (port, end) = thread.spawn_bound(build)?.split();
        if port.call(Request::Greet).blocking().is_err() {
            end.blocking().map_err(|failure| anyhow!(failure.into_error()))?;
            bail!("it closed at once");
        }
        port.every(EVENT_PERIOD, |_| Request::Refresh).start()?;
        Ok(Self { port, end })
    }

    /// Gives the time when the window starts to draw the frame, or `None` if it has been closed.
    pub(crate) async fn show(&self, frame: Frame) -> Option<Time> {
        self.port.call(|taken| Request::Show(frame, taken)).await.ok()
    }

    pub(crate) async fn close(self) -> Result<()> {
        drop(self.port);
        join(self.end).await
    }
}

struct Screen<F> {
    window: minifb::Window,
    viewport: Viewport,
    showing: Option<Frame>,
    last_drawn: Time,
    on_close: Option<F>,
}

impl<F: FnOnce() + 'static> LocalHandler for Screen<F> {
    type Message = Request;

    async fn handle(
        &mut self,
        request: Request,
        _: &mut Context<Request>,
    ) -> cool_jazz::Result<Flow> {
        match request {
            Request::Greet(greeting) => greeting.send(()),
            Request::Show(frame, taken) => {
                taken.send(time::now());
                self.showing = Some(frame);
                self.draw()?;
            }
            Request::Refresh if time::now() - self.last_drawn < EVENT_PERIOD => {}
            Request::Refresh => self.draw()?,
        }
        let is_quit = [Key::Escape, Key::Q].into_iter().any(|key| self.window.is_key_down(key));
        Ok(if is_quit || !self.window.is_open() { Flow::Stop } else { Flow::Continue })
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<Request>) -> cool_jazz::Result<()> {
        self.on_close.take().into_iter().for_each(|on_close| on_close());
        Ok(())
    }
}

impl<F> Screen<F> {
    /// Also takes in keys and resizing.
    fn draw(&mut self) -> Result<(), minifb::Error> {
        self.last_drawn = time::now();
        // A picture is larger than the socket's buffer, so this waits for the X server.
        blocking(|| match &self.showing {
            Some(Frame { size, pixels, .. }) => {
                self.window.update_with_buffer(pixels, size.width as usize, size.height as usize)
            }
            None => {
                self.window.update();
                Ok(())
            }
        })?;
        let (width, height) = self.window.get_size();
        self.viewport.set(Size { width: width as u32, height: height as u32 });
        Ok(())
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
