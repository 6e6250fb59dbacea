//! The window. It cannot move between kernel threads, so it is the state of a bound thread.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, JoinHandle, LocalHandler, Port, Reply, Stop, blocking};
use futures::FutureExt;
use minifb::{InputCallback, Key, ScaleMode, WindowOptions};

use super::tiles::{Canvas, Viewport};
use crate::media::{Frame, Size};
use crate::stages::control::{self, Command, Controls};

/// How often keys and resizing are looked at while no frames come.
const EVENT_PERIOD: Duration = Duration::from_millis(50);

pub(crate) enum Request {
    /// Answered once the window is open.
    WaitOpen(Reply<()>),
    /// A frame for one of the tiles. Answered with the time when drawing starts.
    Show(usize, Frame, Reply<Time>),
    Refresh,
}

/// Opens a window, whose keys and closing become commands to `control`.
pub(crate) fn open(
    thread: ThreadBuilder<Request>,
    title: String,
    viewport: Viewport,
    control: Controls,
) -> Result<(Port<Request>, JoinHandle<()>)> {
    let build = move || {
        let mut window = blocking(|| create(&title, viewport.size()))?;
        window.set_input_callback(Box::new(KeyCallback(control.clone())));
        Ok(Screen { window, canvas: Canvas::new(viewport), last_drawn: Time::ZERO, control })
    };
    let (port, handle) = thread.spawn_bound(build)?.split();
    if port.call(Request::WaitOpen).blocking().is_err() {
        handle.blocking().map_err(|failure| anyhow!(failure.into_error()))?;
        bail!("it closed at once");
    }
    port.every(EVENT_PERIOD, |_| Request::Refresh).start()?;
    Ok((port, handle))
}

struct Screen {
    window: minifb::Window,
    canvas: Canvas,
    last_drawn: Time,
    control: Controls,
}

impl LocalHandler for Screen {
    type Message = Request;

    async fn handle(
        &mut self,
        request: Request,
        cx: &mut Context<Request>,
    ) -> cool_jazz::Result<Flow> {
        // Drawing costs the same however many tiles have changed, so all that wait go together.
        let (mut next, mut waiting) = (Some(request), Vec::new());
        while let Some(request) = next {
            match request {
                Request::WaitOpen(opened) => opened.send(()),
                Request::Show(tile, frame, taken) => {
                    self.canvas.put(tile, frame);
                    waiting.push(taken);
                }
                Request::Refresh => {}
            }
            next = cx.receive().now_or_never().flatten();
        }
        if !waiting.is_empty() || time::now() - self.last_drawn >= EVENT_PERIOD {
            self.last_drawn = time::now();
            waiting.into_iter().for_each(|taken| taken.send(self.last_drawn));
            self.draw()?;
        }
        Ok(if self.window.is_open() { Flow::Continue } else { Flow::Stop })
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Request>) -> cool_jazz::Result<()> {
        // The window was closed or is broken. If its streams ended first, so does the run.
        if matches!(reason, Stop::Stopped | Stop::Failed) {
            self.control.apply(Command::Quit);
        }
        Ok(())
    }
}

impl Screen {
    /// Also takes in keys and resizing.
    fn draw(&mut self) -> Result<(), minifb::Error> {
        let (Size { width, height }, pixels) = self.canvas.picture();
        // A picture is larger than the socket's buffer, so this waits for the X server.
        blocking(|| self.window.update_with_buffer(pixels, width as usize, height as usize))?;
        let (width, height) = self.window.get_size();
        self.canvas.resize(Size { width: width as u32, height: height as u32 });
        Ok(())
    }
}

/// Asking which keys are down would miss one that is tapped between two frames.
struct KeyCallback(Controls);

impl InputCallback for KeyCallback {
    fn add_char(&mut self, _: u32) {}

    fn set_key_state(&mut self, key: Key, is_down: bool) {
        let command = match key {
            _ if !is_down => return,
            Key::Space | Key::P => Command::Pause,
            Key::Left => Command::Back(control::SHORT_SEEK),
            Key::Right => Command::Forward(control::SHORT_SEEK),
            Key::Down => Command::Back(control::LONG_SEEK),
            Key::Up => Command::Forward(control::LONG_SEEK),
            Key::Escape | Key::Q => Command::Quit,
            _ => return,
        };
        self.0.apply(command);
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
