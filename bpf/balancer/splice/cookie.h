/*
 * SYN cookies. The balancer keeps nothing of a SYN that it answers, and reads it all back from the client's next segments:
 *
 *   1 bit                   22 bits                                                                  9 bits
 *   whether epoch is odd    SipHash(4-tuple, options, epoch) + the client's first sequence number    options
 *
 * So a segment that acknowledges a cookie also shows how far into the client's stream it lies. Only the one at the very
 * start proves its sender: a blind forger hits that once in 2^22 tries, but some place in the window once in 512.
 */
#pragma once

#include "balancer/tcp/lifecycle.h"
#include "balancer/tcp/write.h"
#include "lib/siphash.h"

/* A cookie holds for the rest of its epoch, and for the next. */
#define COOKIE_EPOCH_SECONDS 64

#define COOKIE_ODD_EPOCH (1U << 31)

/* For how many epochs clients are spared an option that a server has refused. */
#define TRAIT_EPOCHS 10

/* A client gets the largest of these that is no more than its own. Clang 14 writes bad BTF for a table of 32 octets or fewer. */
static const __u64 cookie_mss[8] = { 256, DEFAULT_MSS, 1220, 1300, 1360, 1400, 1440, 1460 };

INLINE bool has_cookies(const struct service *service)
{
	return enabled(FEATURE_SPLICE) && service && (service->routes_tcp || service->retry.guards_tcp);
}

INLINE __u32 cookie_epoch(void)
{
	return now() / seconds(COOKIE_EPOCH_SECONDS);
}

/* For the 4-tuple of p->in, which goes from the client to the service. */
GLOBAL __u32 make_cookie(__u32 first_sequence, __u32 options, __u32 epoch)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p)
		return 0;

	const struct tuple *tuple = &p->in.tuple;
	const __u64 key[2] = { settings.cookie_key[0], settings.cookie_key[1] };
	struct siphash state = sip_begin(key);

	sip_absorb_addresses(&state, tuple, p->in.ipv6);

	__u64 tail = *(const __u32 *)&tuple->source_port | (__u64)((epoch << COOKIE_OPTION_BITS | options) & 0xffffff) << 32;
	__u32 proof = (sip_end(&state, tail, p->in.ipv6 ? 39 : 15) + first_sequence) << COOKIE_OPTION_BITS;

	return epoch * COOKIE_ODD_EPOCH | proof % COOKIE_ODD_EPOCH | options;
}

/* How far into the client's stream this sequence number lies. Beyond COOKIE_WINDOW, the cookie is none of ours. */
GLOBAL __u32 offset_by_cookie(__u32 cookie, __u32 sequence)
{
	const struct packet *p = current_packet();
	const struct cookie_state *state = p ? lookup(&cookie_states, p->service) : NULL;
	__u32 epoch = cookie_epoch(), options = cookie % (1 << COOKIE_OPTION_BITS);

	if (!enabled(FEATURE_SPLICE) || !state || epoch - state->last_issued > 1)
		return COOKIE_WINDOW + 1;
	epoch -= (epoch ^ cookie / COOKIE_ODD_EPOCH) % 2;
	return (make_cookie(sequence - 1, options, epoch) - cookie) % COOKIE_ODD_EPOCH >> COOKIE_OPTION_BITS;
}

INLINE __u32 cookie_options(const struct tcp_options *client, const struct tcp_options *ours)
{
	__u32 mss = client->mss ?: DEFAULT_MSS, index = 0;

#pragma unroll
	for (int i = 1; i < 8; i++) {
		/* Arithmetic, so that the verifier does not follow each value. */
		__u32 below = cookie_mss[i] - 1 - mss;

		barrier_value(below);
		index += below >> 31;
	}
	return client->scale | (ours->has_sack ? COOKIE_SACK : 0) | (ours->has_timestamps ? COOKIE_TIMESTAMPS : 0) | index << COOKIE_MSS_SHIFT;
}

INLINE __u16 mss_in_cookie(__u64 cookie)
{
	cookie >>= COOKIE_MSS_SHIFT;
	barrier_value(cookie);
	return cookie_mss[cookie % 8];
}

INLINE __u32 usual_mss(const struct service *service, bool ipv6)
{
	return ipv6 ? service->mss[1] : service->mss[0];
}

INLINE struct small_mss *small_mss_of(struct cookie_state *state, bool ipv6)
{
	return ipv6 ? &state->small_mss[1] : &state->small_mss[0];
}

/* Makes p->draft the SYN-ACK for a SYN with p->options. It promises only what the service's servers are known to keep. */
GLOBAL int draft_cookie(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	struct cookie_state *state = p ? lookup(&cookie_states, p->service) : NULL;

	if (!enabled(FEATURE_SPLICE) || !service || !state)
		return 0;

	const struct small_mss *small = small_mss_of(state, p->in.ipv6);
	struct tcp_options *ours = &p->draft.options;
	__u32 epoch = cookie_epoch(), link_mss = mss_for(settings.link.mtu, p->in.ipv6);
	__u32 mss = epoch - small->seen < TRAIT_EPOCHS ? small->mss : usual_mss(service, p->in.ipv6);

	if (state->last_issued != epoch)
		state->last_issued = epoch;
	p->draft = bare_draft(TCP_SYN | TCP_ACK, 0, p->segment.sequence + 1, COOKIE_WINDOW);
	if (p->options.mss)
		ours->mss = mss < link_mss ? mss : link_mss;
	if (p->options.scale != NO_SCALE)
		ours->scale = SPLICE_SCALE;
	if (epoch - state->sack_refused >= TRAIT_EPOCHS)
		ours->has_sack = p->options.has_sack;
	if (epoch - state->timestamps_refused >= TRAIT_EPOCHS)
		ours->has_timestamps = p->options.has_timestamps;
	ours->echo = p->options.timestamp;
	ours->timestamp = p->draft.sequence = make_cookie(p->segment.sequence, cookie_options(&p->options, ours), epoch);
	return 0;
}

/* For a server's SYN-ACK with p->options. The connection at hand does without what the server lacks; later ones are spared. */
GLOBAL int note_server_traits(__u32 cookie, int client_ipv6)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	struct cookie_state *state = p ? lookup(&cookie_states, p->service) : NULL;

	if (!enabled(FEATURE_SPLICE) || !service || !state)
		return 0;

	struct small_mss *small = small_mss_of(state, client_ipv6);
	__u32 epoch = cookie_epoch(), mss = p->options.mss ?: DEFAULT_MSS;

	/* A Linux server under a SYN flood refuses SACK to a client without timestamps, and to no other. */
	if (cookie & COOKIE_SACK && cookie & COOKIE_TIMESTAMPS && !p->options.has_sack)
		state->sack_refused = epoch;
	if (cookie & COOKIE_TIMESTAMPS && !p->options.has_timestamps)
		state->timestamps_refused = epoch;

	/* Some servers repeat a client's smaller MSS, and one client must not set it for all. */
	if (mss_in_cookie(cookie) > DEFAULT_MSS && mss < usual_mss(service, client_ipv6) &&
	    (mss <= small->mss || epoch - small->seen >= TRAIT_EPOCHS))
		*small = (struct small_mss){ epoch, mss };
	return 0;
}

INLINE struct answered_syn *place_of_answer(__u32 cookie)
{
	return lookup(&answered_syns, (cookie >> COOKIE_OPTION_BITS) % ANSWERED_SYNS);
}

/* Another connection's answer takes the place sooner or later. */
INLINE bool is_answered(__u32 cookie)
{
	const struct answered_syn *place = place_of_answer(cookie);

	return place && READ_ONCE(place->cookie) == cookie;
}

/* Tells the agent, which looks there, that it can send what it has held. */
INLINE void note_answer(__u32 cookie)
{
	struct answered_syn *place = place_of_answer(cookie);

	if (place)
		WRITE_ONCE(place->cookie, cookie);
}
