/*
 * `limit.new_per_source`. Each connection puts its source into debt by a share of a second, time pays the
 * debt off, and a source may owe one second at most. When the table is short of room it forgets whoever owes
 * least, so a flood from many addresses neither frees a heavy user nor refuses a light one.
 */
#pragma once

#include "balancer/retry/admission.h"
#include "balancer/tcp/route.h"

/* IPv6 counts by /64. The protocols count apart, or forged SYNs would use up what Retry guards. */
INLINE __u64 source_tag(const struct packet *p)
{
	const struct address *source = &p->in.tuple.source;

	return finish_hash(keyed(p->in.ipv6 ? source->word[0] : source->word[1], 0) +
			keyed(p->service << 2 | p->in.ipv6 << 1 | is_tcp(p), 4));
}

/* Whether the packet's source has no allowance left. If it has, and the packet `counts`, that takes one connection. */
GLOBAL int is_over_limit(int counts)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_LIMIT) || !service)
		return false;

	__u64 tag = source_tag(p), time = bpf_jiffies64() << DEBT_FRACTION_BITS;
	struct debt_set *set = lookup(&source_debts, scale(tag >> 32, DEBT_SETS));

	if (!set)
		return false;

	struct debt *debt = &set->ways[0];

#pragma unroll
	for (int way = 1; way < DEBT_WAYS; way++)
		if (debt->tag != tag && (set->ways[way].tag == tag || set->ways[way].paid_at < debt->paid_at))
			debt = &set->ways[way];

	__u64 paid_at = READ_ONCE(debt->paid_at);

	if (debt->tag != tag || paid_at <= time) {
		if (counts)
			*debt = (struct debt){ tag, time + service->connection_debt };
		return false;
	}
	if (paid_at - time + service->connection_debt > (__u64)settings.ticks_per_second << DEBT_FRACTION_BITS)
		return true;
	if (counts)
		__sync_fetch_and_add(&debt->paid_at, service->connection_debt);
	return false;
}

INLINE bool is_retry_active(const struct packet *p, const struct service *service)
{
	const struct service_state *state = enabled(FEATURE_RETRY) ? lookup(&service_states, p->service) : NULL;

	return state && service->retry.enabled && state->retry_active;
}

/*
 * Some Initials look to us like the rest of a known handshake, while a server may open a new connection for them: those with
 * a Handshake packet behind them, and those that repeat an SCID. A real client changes its DCID once.
 */
INLINE bool may_pass_for_sequel(struct xdp_md *ctx, const struct packet *p)
{
	if (long_header_type(read_payload(ctx, p, p->payload_offset)) != TYPE_INITIAL)
		return false;

	const struct record *record = record_at(TABLE_HANDSHAKES, p->handshake);

	return !record || (record->lease.state != HANDSHAKE_BEGUN && !has_first_dcid(p, record) && !has_server_dcid(p, record));
}

/* For a long header, after choose_server(). */
GLOBAL int limits_quic(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_LIMIT) || !service || !service->connection_debt || !(p->opens || may_pass_for_sequel(ctx, p)))
		return false;
	if (!is_retry_active(p, service) || p->directive.flags & DIRECTIVE_PROVEN)
		return is_over_limit(true);

	/* A client that was validated and then refused has an admission, so its next try skips the agent. It counts here. */
	const struct record *admission = find_admission(p);

	return is_over_limit(admission && admission->lease.state != ADMISSION_UNCHECKED);
}

/* After choose_tcp_server(). While Retry is active, the ACK that proves a round trip counts. */
GLOBAL int limits_tcp(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_LIMIT) || !enabled(FEATURE_TCP) || !service || !service->connection_debt)
		return false;

	const struct flow *flow = flow_at(p->flow);
	/* Under `join` there is no flow to tell that ACK from any other. */
	bool needs_proof = is_retry_active(p, service) && !is_joined(service);

	if (p->opens)
		return is_over_limit(!needs_proof);
	return needs_proof && flow && completes_handshake(p, flow) && is_over_limit(true);
}

/* After choose_udp_server(). A resolver that uses a port again makes no new flow, so each DNS query counts. */
GLOBAL int limits_udp(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	return enabled(FEATURE_LIMIT) && service && service->connection_debt && (p->opens || service->is_dns) && is_over_limit(true);
}

INLINE int refuse_over_limit(struct packet *p)
{
	p->server = 0;
	return drop(p, DROP_RATE_LIMITED);
}
