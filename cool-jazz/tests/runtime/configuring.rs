//! Choosing the policy from outside the program.

use std::process::Command;

use cool_jazz::policy::{Cbs, Lottery, Policy, RealRate, Reservation, RoundRobin, Stride, by_name};
use cool_jazz::{Config, Handle, Runtime};

use crate::support::*;

fn schedule(policy: impl Into<Box<dyn Policy>>) -> String {
    let sim = sim_with(Runtime::builder().policy(policy));
    for (name, cost) in [("a", 12), ("b", 7), ("c", 23)] {
        sim.spawn(sim.job(name, cost)).unwrap();
    }
    sim.run()
}

#[test]
fn a_parameter_does_what_its_method_does() -> Outcome {
    for (name, policy) in [
        ("stride:slice=5ms", Box::<dyn Policy>::from(Stride::new().quantum(ms(5)))),
        (" Round_Robin : Quantum = 3000 \u{b5}s , ", RoundRobin::new().quantum(ms(3)).into()),
        ("real-rate:slice=0.005s", RealRate::new().quantum(ms(5)).into()),
        ("lottery:seed=7", Lottery::new().seed(7).into()),
        ("lottery:slice=4ms,seed=7", Lottery::new().seed(7).quantum(ms(4)).into()),
    ] {
        let (named, plain) = (schedule(by_name(name)?), schedule(by_name(policy.name())?));
        assert_eq!(named, schedule(policy), "{name}");
        assert_ne!(named, plain, "{name}");
    }
    for (policy, is_admitted) in [
        (Cbs::new().into(), true),
        (by_name("cbs:limit=0.7")?, true),
        (by_name("cbs:limit=50%")?, false),
    ] {
        let sim = sim_with(Runtime::builder().policy(policy));
        let task = sim.task("task").custom(Reservation::new(ms(6), ms(10)));
        assert_eq!(task.spawn(async {}).is_ok(), is_admitted);
    }
    Ok(())
}

#[test]
fn a_config_changes_only_what_it_sets() -> Outcome {
    let builder = || Runtime::builder().policy(Stride::new()).processors(3);
    let mut config = Config::default();
    let sim = builder().config(config.clone())?.simulate(0)?;
    assert_eq!((&*sim.policy_name(), sim.processors()), ("stride", 3));

    config.trace = Some("/no/folder/run.jazz".into());
    let error = builder().config(config.clone())?.build().unwrap_err().to_string();
    assert!(
        error.starts_with("cannot record the run: cannot write /no/folder/run.jazz"),
        "{error}"
    );
    config.policy = Some("bebop".into());
    assert!(
        builder().config(config).unwrap_err().to_string().starts_with("unknown policy \"bebop\"")
    );
    Ok(())
}

#[cfg(feature = "serde")]
#[test]
fn a_config_is_read_by_serde() -> Outcome {
    let config: Config = serde_json::from_str(r#"{"policy": "edf", "processors": 2}"#)?;
    let sim = Runtime::builder().config(config)?.simulate(0)?;
    assert_eq!((&*sim.policy_name(), sim.processors()), ("edf", 2));
    let error = serde_json::from_str::<Config>(r#"{"polcy": "edf"}"#).unwrap_err();
    assert!(error.to_string().contains("unknown field `polcy`"), "{error}");
    Ok(())
}

#[cool_jazz::main(policy = "fifo", processors = 3)]
async fn program() -> Outcome {
    let runtime = Handle::current().ok_or("there is no runtime")?;
    runtime.task("greeting").spawn(async {})?.await?;
    eprintln!("{} on {}", runtime.policy_name(), runtime.processors());
    Ok(())
}

#[test]
fn the_environment_overrides_what_main_says() -> Outcome {
    const IS_CHILD: &str = "COOL_JAZZ_TEST_CHILD";
    if std::env::var_os(IS_CHILD).is_some() {
        return program();
    }
    let run = |variables: &[(&str, &str)]| {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
        child.envs(["POLICY", "PROCESSORS", "TRACE"].map(|name| (format!("COOL_JAZZ_{name}"), "")));
        let output = child.env(IS_CHILD, "1").envs(variables.iter().copied()).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    assert_eq!(run(&[]), (0, "fifo on 3\n".into()));

    let trace = tempfile::NamedTempFile::new()?;
    let variables = [
        ("COOL_JAZZ_POLICY", "stride:slice=5ms"),
        ("COOL_JAZZ_PROCESSORS", " 1\r"),
        ("COOL_JAZZ_TRACE", trace.path().to_str().unwrap()),
    ];
    assert_eq!(run(&variables), (0, "stride on 1\n".into()));
    assert!(std::fs::read(trace.path())?.windows(8).any(|it| it == b"greeting"));

    for (variable, why) in [
        (("COOL_JAZZ_PROCESSORS", "two"), "\"two\" is not a whole number above zero"),
        (
            ("COOL_JAZZ_POLICY", "edf:slice=1ms"),
            "unknown policy \"edf:slice=1ms\"; edf has no parameters",
        ),
    ] {
        assert_eq!(
            run(&[variable]),
            (1, format!("cannot start the runtime: {}: {why}\n", variable.0))
        );
    }
    Ok(())
}
