//! The rounds of a batch, on a real socket.

use std::cell::RefCell;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use sip_net::{Datagrams, after_batch, put_off};

struct Pair {
    node: Datagrams,
    peer: UdpSocket,
    story: RefCell<Vec<String>>,
}

impl Pair {
    /// With so many datagrams that have waited in the node's socket.
    fn new(waiting: usize) -> Rc<Self> {
        let [node, peer] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        peer.connect(node.local_addr().unwrap()).unwrap();
        [&node, &peer].iter().for_each(|own| own.set_nonblocking(true).unwrap());
        let node = Datagrams::new(node).unwrap();
        // The kernel takes a moment to begin stamping packets.
        std::thread::sleep(Duration::from_millis(60));
        (0..waiting).for_each(|_| _ = peer.send(b"early").unwrap());
        std::thread::sleep(Duration::from_millis(5));
        Rc::new(Self { node, peer, story: RefCell::default() })
    }

    fn tell(&self, event: impl Into<String>) {
        self.story.borrow_mut().push(event.into());
    }

    /// Takes one batch, whose chore answers, has the peer send again, and puts another chore off.
    async fn take_batch(self: &Rc<Self>) -> Vec<String> {
        let mut count = 0;
        let handle = |datagram: &mut [u8], source, _| {
            self.tell(String::from_utf8_lossy(datagram));
            count += 1;
            // The first has shown the queue, and is not of the batch.
            if count == 2 {
                let own = self.clone();
                after_batch(move || own.first_chore(source));
            }
        };
        // After a batch that has emptied the socket, it waits for the next.
        let taken = async {
            while self.story.borrow().is_empty() {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = self.node.receive(handle) => {}
            () = taken => {}
        }
        let mut story = self.story.take();
        story.dedup();
        story
    }

    fn first_chore(self: Rc<Self>, peer: SocketAddr) {
        self.node.send(peer, "answer".into()).unwrap();
        self.peer.send(b"late").unwrap();
        self.look();
        let own = self.clone();
        if !put_off(move || own.look()) {
            self.tell("refused");
        }
    }

    fn look(&self) {
        self.tell(if self.peer.recv(&mut [0; 8]).is_ok() { "has left" } else { "is held" });
    }
}

#[tokio::test]
async fn before_a_chore_that_is_put_off_what_is_held_leaves_and_the_socket_is_read() {
    assert_eq!(Pair::new(3).take_batch().await, ["early", "is held", "late", "has left"]);
    assert!(!put_off(|| ()));
}

#[tokio::test]
async fn a_full_batch_puts_nothing_off() {
    assert_eq!(Pair::new(100).take_batch().await, ["early", "is held", "refused"]);
}
