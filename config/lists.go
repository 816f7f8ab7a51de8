package config

import "github.com/spf13/viper"

// keptList is a list of a type that viper does not look into. It would lowercase the keys
// of the entries at every depth, a tool's schema included.
type keptList []any

// listKeeper is viper's decoders, with each list as a keptList.
type listKeeper struct{ decoder viper.Decoder }

func (listKeeper) Decoder(format string) (viper.Decoder, error) {
	decoder, err := viper.NewCodecRegistry().Decoder(format)
	return listKeeper{decoder}, err
}

func (k listKeeper) Decode(text []byte, into map[string]any) error {
	err := k.decoder.Decode(text, into)
	keepLists(into)
	return err
}

func keepLists(section map[string]any) {
	for key, value := range section {
		switch value := value.(type) {
		case []any:
			section[key] = keptList(value)
		case map[string]any:
			keepLists(value)
		}
	}
}
