/* The host's own sockets, which know better than any table whether a connection is open. */
#pragma once

#include "join/packet.h"

INLINE struct bpf_sock *find_socket_of(struct __sk_buff *skb, struct packet *p, const struct tuple *local, const bool tcp)
{
	struct bpf_sock_tuple *query = &p->socket_query;

	if (is_ipv4(&local->source)) {
		query->ipv4.saddr = to_ipv4(&local->source);
		query->ipv4.daddr = to_ipv4(&local->destination);
		query->ipv4.sport = local->source_port;
		query->ipv4.dport = local->destination_port;
		return (tcp ? bpf_skc_lookup_tcp : bpf_sk_lookup_udp)(skb, query, sizeof(query->ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	__builtin_memcpy(&query->ipv6, local, sizeof(query->ipv6));
	return (tcp ? bpf_skc_lookup_tcp : bpf_sk_lookup_udp)(skb, query, sizeof(query->ipv6), BPF_F_CURRENT_NETNS, 0);
}

/* For TCP. The caller releases it. For a 4-tuple with no socket of its own, this is the listening one. */
INLINE struct bpf_sock *find_socket(struct __sk_buff *skb, struct packet *p, const struct tuple *local)
{
	return find_socket_of(skb, p, local, true);
}

/* Whether an application listens where p->local leads. With the client's port, a socket in TIME_WAIT would pass for one. */
GLOBAL int has_listener(struct __sk_buff *skb, int tcp)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	const struct tuple any_port = { p->local.source, p->local.destination, 0, p->local.destination_port };
	struct bpf_sock *socket = tcp ? find_socket_of(skb, p, &any_port, true) : find_socket_of(skb, p, &any_port, false);

	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

/*
 * An application behind the host's own NAT, as in a container, never shows a socket here. So only an application whose
 * socket was seen can count as stopped.
 */
INLINE bool has_stopped_listening(struct __sk_buff *skb, const struct packet *p)
{
	struct service_state *service = service_state_of(p);

	if (!service)
		return false;

	__u8 *has_listened = p->is_tcp ? &service->has_listened_on_tcp : &service->has_listened_on_udp;

	if (!has_listener(skb, p->is_tcp))
		return *has_listened;
	if (!*has_listened)
		*has_listened = true;
	return false;
}

/* Its handshake is complete, and it has not ended. */
INLINE bool is_open_state(__u64 state)
{
	const __u64 others = 1 << BPF_TCP_LISTEN | 1 << BPF_TCP_NEW_SYN_RECV | 1 << BPF_TCP_TIME_WAIT | 1 << BPF_TCP_CLOSE;

	return !(others >> (state & 63) & 1);
}

INLINE bool is_open(struct __sk_buff *skb, struct packet *p, const struct tuple *local)
{
	struct bpf_sock *socket = find_socket(skb, p, local);

	if (!socket)
		return false;

	__u32 state = socket->state;

	bpf_sk_release(socket);
	return is_open_state(state);
}
