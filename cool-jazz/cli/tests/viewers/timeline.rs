//! `jazz timeline`.

use cool_jazz::policy::PriorityEdf;
use cool_jazz::{Flow, Runtime, time};
use serde_json::{Value, json};

use crate::{Case, HOSTILE, at, ms, stage, troubled};

fn page(case: &Case) -> String {
    page_with(case, "")
}

fn page_with(case: &Case, options: &str) -> String {
    case.run(&format!("timeline trace -o out.html{options}"));
    String::from_utf8(case.read("out.html")).unwrap()
}

fn data(page: &str) -> Value {
    let (_, rest) = page.split_once(r#"id="data">"#).unwrap();
    serde_json::from_str(rest.split_once('<').unwrap().0).unwrap()
}

/// Plays scenes of `timeline_scenes.cjs` on the page that was written last.
#[track_caller]
fn play(case: &Case, scenes: &str) -> Value {
    let arguments: Vec<_> = ["out.html"].into_iter().chain(scenes.split(' ')).collect();
    case.node("browser.cjs", &arguments)
}

/// Forty pipelines of three threads, and two other threads.
///
/// Frame N starts at 10 N ms. Frames 2, 12 and so on to 72 miss at their last hop, each by more
/// than the one before. Three misses end at 824 ms, and a bare message starts at 900 ms.
fn crowd() -> Case {
    Case::simulate_with(Runtime::builder().policy(PriorityEdf::new()).processors(4), |sim| {
        // They start in an order that is neither that of the flow nor that of the pipelines.
        let mut ports = vec![None; 40];
        for name in ["show", "decode", "camera"] {
            for (i, port) in ports.iter_mut().enumerate() {
                *port = Some(stage(sim.thread(format!("{name} {i}")), port.take())?);
            }
        }
        let cameras: Vec<_> = ports.into_iter().flatten().collect();
        for (n, camera) in (0..80).zip(cameras.iter().cycle()) {
            let (cost, allowed) = if n % 10 == 2 { (3 + n / 10, 7 + n / 10 * 2) } else { (1, 8) };
            let frame = camera.send(cost).label(format!("frame {n}"));
            frame.release(at(10 * n)).deadline(at(10 * n + allowed)).try_now()?;
        }
        cameras[20].send(2).release(at(900)).try_now()?;
        let burst = stage(sim.thread("burst, whose name is too long for its column"), None)?;
        let ticker = stage(sim.thread("ticker"), None)?;
        ticker.every(ms(1), |_| 0).start()?;
        sim.run_until(at(820))?;
        for (label, cost, due) in [("first", 4, 821), ("second", 0, 822), ("third", 0, 823)] {
            burst.send(cost).label(label).deadline(at(due)).try_now()?;
        }
        Ok(sim.run_until(at(1000))?)
    })
}

#[test]
fn a_page_needs_nothing_else_and_names_add_no_markup() {
    let [plain, hostile] = ["show", HOSTILE].map(|text| page(&troubled(text)));
    assert_eq!(plain.matches('<').count(), hostile.matches('<').count());
    assert!(["src=", "href=", "http:", "https:"].iter().all(|link| !plain.contains(link)));
    assert!(data(&hostile)["texts"].to_string().contains("</script><img src=x"));
}

#[test]
fn tasks_of_one_name_share_as_few_lanes_as_they_can() {
    let case = Case::simulate(|sim| {
        for round in 1..=50 {
            sim.task("job").spawn(time::work(ms(1)))?;
            sim.task("job").spawn(time::work(ms(1)))?;
            sim.run_until(at(10 * round))?;
        }
        Ok(())
    });
    assert_eq!(data(&page(&case))["lanes"].as_array().unwrap().len(), 1 + 2);
}

#[test]
fn only_misses_that_end_in_the_window_are_explained() {
    let case = crowd();
    let explained = |options| {
        let data = data(&page_with(&case, options));
        let lines = data["explanations"][data["worst"].to_string()].as_array().cloned();
        let text = |index: &Value| data["texts"][index.as_u64().unwrap() as usize].to_string();
        let worst: String = lines.iter().flatten().map(text).collect();
        (data["explanations"].as_object().unwrap().len(), worst)
    };
    // Frame 72 is under way at 0.745 s.
    for (options, count, label) in [("", 11, "frame 72"), (" --from 0.3 --to 0.745", 4, "frame 62")]
    {
        let (found, worst) = explained(options);
        assert!(found == count && worst.contains(label), "{options}: {found}, {worst}");
    }
    assert_eq!(explained(" --from 0.9"), (0, String::new()));
}

#[test]
fn a_saved_message_waits_until_it_is_taken_again() {
    let case = Case::simulate(|sim| {
        let thread = sim.thread("picky").spawn_fn(false, async |is_open, is_key: bool, cx| {
            time::work(ms(1)).await;
            if is_key {
                *is_open = cx.replay("early") > 0;
            } else if !*is_open {
                cx.save("early", is_key);
            }
            Ok(Flow::Continue)
        })?;
        thread.port().send(false).try_now()?;
        thread.port().send(true).release(at(5)).try_now()?;
        Ok(sim.run_until(at(10))?)
    });
    assert_eq!(data(&page(&case))["saved"], json!({ "0": [1_000_000, 6_000_000] }));
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_a_crowd_is_grouped_searched_and_scrolled() {
    let case = crowd();
    page(&case);
    play(&case, "groups search scrollBar keys queues ellipses");
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_any_miss_or_message_can_be_selected() {
    let case = crowd();
    page(&case);
    play(&case, "explanations ties following deadlines");
    page_with(&case, " --to 0.5");
    assert!(play(&case, "worst")["worst"].as_str().unwrap().contains("frame 42"));
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_the_address_restores_the_view_and_its_theme() {
    let case = crowd();
    page(&case);
    play(&case, "themes address");
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_a_miss_beyond_the_worst_2000_gets_a_command() {
    let case = Case::simulate(|sim| {
        let port = stage(sim.thread("slow"), None)?;
        for i in 0..=2000 {
            port.send(if i == 0 { 2 } else { 3 }).deadline(at(5 * i + 1)).try_now()?;
            sim.run_until(at(5 * i + 5))?;
        }
        Ok(())
    });
    case.write("it's", &case.read("trace"));
    case.run("timeline it's -o out.html");
    let seen = play(&case, "first worst");
    let [first, worst] = ["first", "worst"].map(|it| seen[it].as_str().unwrap());
    assert!(first.contains(r"jazz why 'it'\''s' --at 0.002"), "{first}");
    assert!(worst.to_lowercase().contains("remedy"), "{worst}");
}

#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn in_a_browser_it_tells_what_is_under_the_pointer_and_names_stay_text() {
    let case = troubled(HOSTILE);
    page(&case);
    let seen = &play(&case, "tour")["tour"];
    assert_eq!(seen["images"], 0);
    let (tips, name) = (seen["tips"].as_str().unwrap(), HOSTILE.replace('\u{1b}', r"\u{1b}"));
    for line in [
        &format!("{name}\nwaiting for mutex \"table\", held by \"logger\"\nfor 4 ms"),
        &format!("inherits from \"{name}\""),
        &format!("message \"{name}\", from \"decode\", due at 7 ms"),
        "finished after 5 ms, 3 ms late",
        "audio\nrunning on processor 0 (preemption), ahead of \"decode\" (3 ready)",
    ] {
        assert!(tips.contains(line), "no {line} in {tips}");
    }
    assert!(seen["why"].as_str().unwrap().to_lowercase().contains("remedy"));
    for colour in ["miss", "inherits", "waiting", "ready", "arrow"] {
        assert!(seen["pixels"][colour].as_u64() > Some(10), "{colour}: {}", seen["pixels"]);
    }
}

/// The time that a frame takes depends on the machine. How much it draws does not.
#[test]
#[ignore = "needs node, playwright-core and chromium"]
fn at_a_million_events_a_frame_draws_no_more_than_its_pixels_can_show() {
    let case = Case::simulate_with(Runtime::builder().processors(4), |sim| {
        let mut ports = Vec::new();
        for (name, period) in [("a", 5), ("b", 7), ("c", 11), ("d", 13)] {
            let last = stage(sim.thread(format!("{name} out")), None)?;
            let first = stage(sim.thread(format!("{name} in")), Some(last))?;
            let cost = move |tick: time::Tick| {
                period / 3 + tick.time().as_nanos() / 1_000_000 % 97 / 90 * 4
            };
            first.every(ms(period), cost).label(name).start()?;
            ports.push(first);
        }
        Ok(sim.run_until(at(170_000))?)
    });
    let about = data(&page(&case))["about"].as_str().unwrap().to_owned();
    assert!(
        about.split(' ').any(|word| word.parse().is_ok_and(|it: u64| it > 1_000_000)),
        "{about}"
    );
    let seen = &play(&case, "tour")["tour"];
    let [widest, narrowest, rectangles] =
        ["widest", "narrowest", "rectangles"].map(|it| seen[it].as_u64().unwrap());
    assert!(widest >= 170_000_000_000 && narrowest < 1_000_000, "{widest} to {narrowest}");
    // Twelve lanes, each a little over 1,000 pixels wide.
    assert!((1_000..12 * 1_200).contains(&rectangles), "{rectangles}");
    println!("{about} Frames: {} ms.", seen["frame_ms"]);
}
