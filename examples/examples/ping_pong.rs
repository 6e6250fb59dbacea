//! Two threads hit a ball back and forth: `cargo run --example ping_pong`.

use cool_jazz::{Context, Flow, Handler, Port, Result, Runtime};

/// How many strokes the rally has left.
struct Ball(u32);

struct Player {
    sound: &'static str,
    opponent: Port<Ball>,
    strokes: u32,
}

impl Handler for Player {
    type Message = Ball;

    async fn handle(&mut self, Ball(left): Ball, _: &mut Context<Ball>) -> Result<Flow> {
        if left == 0 {
            // Each holds the other's port, so neither would end by itself.
            self.opponent.close();
            return Ok(Flow::Stop);
        }
        println!("{}", self.sound);
        self.strokes += 1;
        self.opponent.send(Ball(left - 1)).await?;
        Ok(Flow::Continue)
    }
}

fn main() -> Result<()> {
    let runtime = Runtime::builder().build()?;

    // A prepared thread has a port before it has a handler.
    let pong = runtime.thread("pong").prepare()?;
    let ping = Player { sound: "ping", opponent: pong.port(), strokes: 0 };
    let ping = runtime.thread("ping").spawn(ping)?;
    let pong = pong.spawn(Player { sound: "pong", opponent: ping.port(), strokes: 0 });

    runtime.block_on(async {
        ping.port().send(Ball(5)).await?;
        let (ping, pong) = (ping.join().await?, pong.join().await?);
        println!("{} strokes to {}", ping.strokes, pong.strokes);
        Ok(())
    })
}
