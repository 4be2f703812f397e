/* EDNS options: reading the client's, and building the reply's OPT record in w->opt. */
#pragma once
#include "checksum.h"
#include "cookie.h"
#include "frame.h"

#define MAX_OPTIONS 8
#define OPTION_NSID 3
#define OPTION_EXPIRE 9
#define OPTION_COOKIE 10
#define OPTION_EDE 15
#define TYPE_SOA 6
#define EDE_NOT_AUTHORITATIVE 20
#define option_header(code, length) (swap16(code) | (u32)swap16(length) << 16)

/* The first eight bytes of an OPT record: root owner, type, size, extended rcode, version, DO. */
INLINE u64 opt_head(const struct work *w, const struct hp_settings *settings)
{
	return 41 << 16 | (u64)swap16(settings->udp_size) << 24 | (u64)w->extended_rcode << 40 |
	       (u64)w->dnssec << 63;
}

/* RFC 7873 section 5.2: only the first cookie counts, and a bad length is a FORMERR. */
INLINE int read_cookie(struct work *w, u8 *option, u64 length, const u8 *end)
{
	const u8 *cookie;

	if (length != 8 && (length < 16 || length > 40))
		return 0;
	if (!(cookie = bytes_at(option, 4, 8, end)))
		return 0;
	w->cookie[0] = AT64(cookie);
	w->cookie[1] = w->cookie[2] = 0;
	if (length == 24 && (cookie = bytes_at(option, 12, 16, end))) {
		w->cookie[1] = AT64(cookie);
		w->cookie[2] = AT64(cookie + 8);
	}
	w->wants_cookie = 1;
	return 1;
}

INLINE int read_options(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	w->wants_nsid = w->wants_cookie = 0;
	w->position = w->question_end + OPT_FIXED;
	for (u32 i = 0; fresh(w->position) < w->length; i++) {
		const u8 *end = packet_end(ctx);
		u8 *option = bytes_at(message_of(ctx, w), masked(fresh(w->position), 0x7fff), 4, end);
		u32 code, length;

		if (i == MAX_OPTIONS || w->position > 0x7fff)
			return HP_OUTCOME_PASS_EXTRA_RECORDS;
		if (!option)
			return HP_OUTCOME_PASS_MALFORMED;
		code = swap16(AT16(option));
		length = swap16(AT16(option + 2));
		w->position += 4 + length;
		if (w->position > w->length)
			return HP_OUTCOME_PASS_MALFORMED;
		/* RFC 7314: only the daemon knows how long a zone has left. */
		if (code == OPTION_EXPIRE && fresh(w->type) == TYPE_SOA)
			return HP_OUTCOME_PASS_META_QUERY;
		if (code == OPTION_NSID)
			w->wants_nsid = 1;
		else if (code == OPTION_COOKIE && settings->secrets && !fresh(w->wants_cookie) &&
			 !read_cookie(w, option, length, end))
			return HP_OUTCOME_PASS_MALFORMED;
	}
	return GO_ON;
}

INLINE u8 *add_option(struct work *w, u16 code, u16 length)
{
	u8 *option = w->opt + masked(fresh(w->opt_length), 255);

	AT32(option) = option_header(code, length);
	w->opt_length += 4 + length;
	return option + 4;
}

INLINE void write_options(struct work *w, const struct hp_settings *settings)
{
	u8 *data;

	w->opt_length = OPT_FIXED;
	if (fresh(w->wants_cookie)) {
		data = add_option(w, OPTION_COOKIE, sizeof(w->cookie));
		for (int i = 0; i < 3; i++)
			AT64(data + 8 * i) = w->cookie[i];
	}
	if (fresh(w->outcome) == HP_OUTCOME_REFUSED)
		AT16(add_option(w, OPTION_EDE, 2)) = swap16(EDE_NOT_AUTHORITATIVE);
	if (fresh(w->wants_nsid) && settings->nsid_length) {
		data = add_option(w, OPTION_NSID, settings->nsid_length);
		for (int i = 0; i < HP_MAX_NSID; i += 8)
			AT64(data + i) = AT64(settings->nsid + i);
	}
	AT64(w->opt + masked(fresh(w->opt_length), 255)) = 0;
	AT64(w->opt) = opt_head(w, settings);
	w->opt[8] = 0;
	AT16(w->opt + 9) = swap16(w->opt_length - OPT_FIXED);
	w->opt_sum = sum_padded(w->opt, fresh(w->opt_length), 256);
}

INLINE int answer_options(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	int outcome;

	if ((outcome = read_options(ctx, w, settings)) != GO_ON)
		return outcome;
	if (fresh(w->wants_cookie)) {
		note_addresses(ctx, w);
		renew_cookie(w, settings, unix_time(ctx, w));
	}
	/* Most other options, such as a client's subnet, get none in return. */
	if (fresh(w->wants_cookie) | w->wants_nsid || fresh(w->outcome) == HP_OUTCOME_REFUSED)
		write_options(w, settings);
	return GO_ON;
}
