/*
 * Follows nginx's reloads, with no process of ours running. With `quic_bpf on`, its master binds a new
 * socket for each worker, and then reads each one's cookie. The old workers keep their sockets until their
 * connections end, and ignore new ones, so those must go to the newest generation alone.
 */
#pragma once

#include "lib/hash.h"
#include "stamp/maps.h"

#define AF_INET 2
#define AF_INET6 10

/* A bid is a generation and then a score. */
#define SCORE_BITS 24
#define LAST_BID (1ULL << 63)

INLINE bool is_on_our_port(const struct bpf_sock *sk)
{
	return sk->protocol == IPPROTO_UDP && sk->src_port == listener.port;
}

INLINE bool is_our_listener(const struct bpf_sock *sk)
{
	if (!is_on_our_port(sk) || sk->family != (listener.is_ipv6 ? AF_INET6 : AF_INET))
		return false;
	if (!listener.is_ipv6)
		return READ_ONCE(sk->src_ip4) == listener.address[0];
	return READ_ONCE(sk->src_ip6[0]) == listener.address[0] && READ_ONCE(sk->src_ip6[1]) == listener.address[1] &&
	       READ_ONCE(sk->src_ip6[2]) == listener.address[2] && READ_ONCE(sk->src_ip6[3]) == listener.address[3];
}

INLINE void note_bind(const struct bpf_sock *sk)
{
	struct membership *state = lookup(&membership, 0);

	if (state && is_on_our_port(sk))
		state->has_bound = true;
}

/*
 * The socket may be of another network namespace, which a program cannot ask before Linux 5.15. So it gets
 * its true cookie, and no stamp, until the steering has selected it, which the kernel allows only within our group.
 */
INLINE void join(__u64 cookie)
{
	struct membership *state = lookup(&membership, 0);
	struct issuer issuer = {};

	if (!state || bpf_map_update_elem(&issuers, &cookie, &issuer, BPF_NOEXIST))
		return;

	struct member *member = lookup(&members, state->joined % MAX_MEMBERS);

	if (!member)
		return;
	state->generation += state->has_bound;
	state->has_bound = false;
	member->cookie = cookie;
	member->generation = state->generation;
	state->joined++;
}

/* Also the test of whether a socket is open. A failure leaves an earlier selection standing. */
INLINE bool select_socket(struct sk_reuseport_md *ctx, __u64 cookie)
{
	if (bpf_sk_select_reuseport(ctx, &sockets, &cookie, 0))
		return false;

	struct issuer *issuer = bpf_map_lookup_elem(&issuers, &cookie);

	if (issuer && !issuer->is_steered)
		issuer->is_steered = true;
	return true;
}

/* One step of rendezvous hashing. LAST_BID ends the search, at the first member that is older than the best. */
GLOBAL __u64 outbid(struct sk_reuseport_md *ctx, __u32 position, __u64 best)
{
	const struct member *member = lookup(&members, position % MAX_MEMBERS);

	if (!member || !member->cookie || member->generation < best >> SCORE_BITS)
		return LAST_BID;

	__u64 bid = member->generation << SCORE_BITS | hash_words(0, ctx->hash, member->cookie, 0) >> (64 - SCORE_BITS);

	return bid > best && select_socket(ctx, member->cookie) ? bid : best;
}

/* By the 4-tuple, in the newest generation that has an open socket. If none has, the kernel's own hash decides. */
GLOBAL int select_by_hash(struct sk_reuseport_md *ctx, __u32 joined)
{
	__u64 best = 0;

	REPEAT(age, MAX_MEMBERS) {
		best = outbid(ctx, joined - 1 - age, best);
		if (best & LAST_BID)
			break;
	}
	return 0;
}
