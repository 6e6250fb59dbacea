/// The options that sends, calls and reservations share. The type has a method `request`.
macro_rules! send_options {
    () => {
        /// Sets when the message should have been handled: a [`Time`](crate::time::Time), or a
        /// [`Duration`](std::time::Duration) from now. [`Time::NEVER`](crate::time::Time::NEVER)
        /// removes an inherited deadline.
        #[inline]
        pub fn deadline(mut self, deadline: impl Into<$crate::time::When>) -> Self {
            let request = self.request();
            let deadline = deadline.into().on(request.shared);
            request.constraint_mut().set_deadline(deadline);
            self
        }

        /// Delays the message until `release`. It takes room meanwhile, but neither lifts its
        /// thread nor holds up other messages.
        #[doc(alias = "delay", alias = "send_after")]
        #[inline]
        pub fn release(mut self, release: impl Into<$crate::time::When>) -> Self {
            let request = self.request();
            let release = release.into().on(request.shared);
            request.options_mut().constraint.set_release(release);
            request.options_mut().has_options = true;
            self
        }

        /// Sets the priority. Higher is more urgent; without one, the receiver's own applies.
        #[inline]
        pub fn priority(mut self, priority: i32) -> Self {
            self.request().constraint_mut().set_priority(priority);
            self
        }

        /// Tells policies and admission tests how long handling is expected to take.
        #[inline]
        pub fn cost(mut self, cost: std::time::Duration) -> Self {
            self.request().constraint_mut().set_cost(cost);
            self
        }

        /// Sets the name under which traces show this message and those that follow from it.
        pub fn label(mut self, label: impl AsRef<str>) -> Self {
            self.request().constraint_mut().set_label(label.as_ref().into());
            self
        }

        /// Attaches data for a policy of your own; see
        /// [`Constraint::custom`](crate::Constraint::custom).
        pub fn custom(mut self, data: impl std::any::Any + Send + Sync) -> Self {
            self.request().constraint_mut().set_custom(std::sync::Arc::new(data));
            self
        }

        /// Leaves out the sender's own constraint, so that the message has only these options. It
        /// suits a thread that passes on the messages of others.
        #[inline]
        pub fn inherit_nothing(mut self) -> Self {
            self.request().inherit_nothing();
            self
        }

        /// Makes it a barrier, as for a change of format: it is never dropped to make room and
        /// never expires, and no message crosses it in either direction.
        #[inline]
        pub fn barrier(mut self) -> Self {
            self.request().options_mut().is_barrier = true;
            self
        }

        /// Sends it past both order and capacity, as for a seek or a pause: it needs no room, and is
        /// delivered before all that is queued but [barriers](Self::barrier) and what they follow.
        /// It is a barrier itself, so such messages keep their order. A release time is ignored.
        #[inline]
        pub fn overtake(mut self) -> Self {
            self.request().options_mut().mode = $crate::scheduler::SendMode::Overtaking;
            self.barrier()
        }
    };
}

pub(super) use send_options;
