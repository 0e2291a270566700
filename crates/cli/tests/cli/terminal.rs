//! The interactive shell, on a pseudo-terminal from util-linux's `script`.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use crate::support::Sandbox;

const PATIENCE: Duration = Duration::from_secs(60);
const UP: &str = "\x1b[A";
const CTRL_C: &str = "\x03";

struct Terminal {
    process: Child,
    output: Receiver<Vec<u8>>,
    unread: String,
}

impl Terminal {
    fn open(sandbox: &Sandbox) -> Self {
        let mut process = Command::new("script")
            .args([
                "--quiet",
                "--return",
                "--command",
                r#"stty rows 40 cols 120; exec "$PLAIT" db"#,
                "/dev/null",
            ])
            .envs([
                ("PLAIT", env!("CARGO_BIN_EXE_plait")),
                ("PLAIT_HISTORY", "history"),
                ("TERM", "xterm"),
                ("SHELL", "/bin/sh"),
            ])
            .current_dir(sandbox.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, output) = channel();
        let mut screen = process.stdout.take().unwrap();
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = screen.read(&mut bytes) {
                let _ = sender.send(bytes[..count].to_vec());
            }
        });
        let mut terminal = Self {
            process,
            output,
            unread: String::new(),
        };
        terminal.type_and_see("", &["plait> "]);
        terminal
    }

    fn type_and_see(&mut self, keys: &str, texts: &[&str]) {
        self.process
            .stdin
            .as_mut()
            .unwrap()
            .write_all(keys.as_bytes())
            .unwrap();
        let deadline = Instant::now() + PATIENCE;
        for text in texts {
            while !self.unread.contains(text) {
                let bytes = self
                    .output
                    .recv_timeout(deadline.saturating_duration_since(Instant::now()));
                let bytes = bytes.unwrap_or_else(|_| panic!("no {text:?} in {:?}", self.unread));
                self.unread.push_str(&String::from_utf8_lossy(&bytes));
            }
            self.unread = self.unread.split_once(text).unwrap().1.to_owned();
        }
    }

    fn quit(mut self) {
        self.type_and_see("\\q\r", &[]);
        assert!(self.process.wait().unwrap().success());
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs util-linux")]
fn the_shell_edits_completes_remembers_and_cancels() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox);
    terminal.type_and_see(
        "CREATE TABLE lighthouses (\r  keeper_count integer);\r",
        &["CREATE TABLE\r\n", "plait> "],
    );
    terminal.type_and_see("SELECT nope;\r", &["ERROR", "plait> "]);

    terminal.type_and_see(
        "INSERT INTO lighth\t SELECT v % 3 FROM generate_series(1, 100000000000) s (v);\r",
        &[" rows, "],
    );
    terminal.type_and_see(CTRL_C, &["57014", "plait> "]);
    terminal.type_and_see(
        "SELECT count(keep\t) + 4200 FROM lighthouses;\r",
        &["4200\r\n", "(1 row)", "plait> "],
    );
    terminal.quit();

    let mut terminal = Terminal::open(&sandbox);
    terminal.type_and_see(
        &format!("{UP}{UP}\r"),
        &["keeper_count", "(1 row)", "plait> "],
    );
    terminal.quit();
}
