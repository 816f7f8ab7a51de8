package mtw

// AppendMember adds a member to the JSON object in dst, which is empty or the result of
// an earlier call. The value must be valid JSON.
func AppendMember(dst, key, value []byte) []byte {
	if len(dst) == 0 {
		dst = append(dst, '{')
	} else {
		dst[len(dst)-1] = ','
	}
	dst = append(AppendString(dst, string(key)), ':')
	return append(append(dst, value...), '}')
}
