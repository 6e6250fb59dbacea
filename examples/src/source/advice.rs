//! The command that plays what this build refuses.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// It goes last in a message, so that it can be copied whole.
pub(super) fn libav_command(path: &Path) -> String {
    let name = path.as_os_str().as_bytes();
    let directory: &[u8] = if name.starts_with(b"-") && name != b"-" { b"./" } else { b"" };
    format!("cargo run --release --features libav -- {}", quote(&[directory, name].concat()))
}

/// Makes one word for a shell, with no control character in it.
fn quote(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+,:@".contains(byte);
    match str::from_utf8(word) {
        Ok(text) if !word.is_empty() && word.iter().all(is_plain) => text.to_owned(),
        Ok(text) if !text.contains(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => {
            let escape = |byte: &u8| match is_plain(byte) {
                true => char::from(*byte).to_string(),
                false => format!("\\{byte:03o}"),
            };
            format!("$'{}'", word.iter().map(escape).collect::<String>())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_the_name_back() {
        for name in [&b"a.webm"[..], b"it's $HOME `a` *!\\.ts", b"~", b"two\n1lines\x1b", b"\xff'"]
        {
            let script = format!("printf %s {}", quote(name));
            assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, name);
        }
    }

    #[test]
    fn a_name_is_not_taken_for_an_option() {
        let command = |name: &str| libav_command(OsStr::new(name).as_ref());
        assert_eq!(command("-x.ts"), "cargo run --release --features libav -- ./-x.ts");
        assert_eq!(command("-"), "cargo run --release --features libav -- -");
    }
}
